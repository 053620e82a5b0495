//! Reads off a plan how its result depends on the new rows.
//!
//! Where each row of the result comes from one new row, running the plan on the new rows is
//! enough. Where rows are grouped, the groups that they touch must be computed again. Any other
//! plan would give a wrong answer, and is refused.

use std::collections::HashMap;

use datafusion::common::Column;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{Distinct, JoinType, LogicalPlan};
use datafusion::prelude::{DataFrame, Expr};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::hidden::is_internal;
use kindling_base::types::exact_cast;

use crate::judge::node::uncounted_copy;

const MARKER: &str = "__kindling_new_rows";

/// Marks `rows` as the new ones, so that they can be found in the pipe's plan.
pub(crate) fn marked(rows: DataFrame) -> Result<DataFrame> {
    Ok(rows.alias(MARKER)?)
}

pub(crate) fn is_marker(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::SubqueryAlias(alias) if alias.alias.table() == MARKER)
}

pub(crate) fn reads_marker(plan: &LogicalPlan) -> bool {
    let found = plan.apply_with_subqueries(|node| {
        Ok(if is_marker(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    matches!(found, Ok(TreeNodeRecursion::Stop))
}

/// How the result of a plan depends on the new rows.
pub(super) struct NewRowDependency {
    /// What goes into the first grouping of the new rows, if there is one.
    pub(super) grouped: Option<LogicalPlan>,
    /// The columns that are keys of every grouping, each as an expression over `grouped`.
    /// Without a grouping, they are those that are copied from the new rows.
    pub(super) keys: HashMap<Column, Expr>,
}

pub(super) fn refusal(problem: &str) -> Error {
    ErrorKind::Refused.error(format!("this pipe cannot be incremental: {problem}, or use `incremental = all`"))
}

impl NewRowDependency {
    pub(super) fn of(plan: &LogicalPlan) -> Result<Self> {
        if !reads_marker(plan) {
            return Err(refusal(
                "its result is not a plan over the new rows, so there is no telling what it would be for all of them; return such a plan, without `collect` or `cache`",
            ));
        }
        Self::trace(plan)
    }

    /// Follows the new rows up through `plan`, which must read the marker.
    fn trace(plan: &LogicalPlan) -> Result<Self> {
        let columns = plan.schema().columns();
        if is_marker(plan) {
            return Ok(Self {
                grouped: None,
                keys: columns
                    .into_iter()
                    .map(|column| (column.clone(), Expr::Column(Column::new_unqualified(column.name))))
                    .collect(),
            });
        }
        let mut in_subquery = false;
        plan.apply_subqueries(|subquery| {
            in_subquery |= reads_marker(subquery);
            Ok(TreeNodeRecursion::Continue)
        })?;
        let inputs = plan.inputs();
        let reading_new_rows: Vec<_> = inputs.iter().copied().filter(|input| reads_marker(input)).collect();
        let (false, Some(&input)) = (in_subquery, reading_new_rows.first()) else {
            return Err(refusal(
                "a subquery reads the new rows, and would miss the earlier ones; compute it in a pipe of its own",
            ));
        };
        let flow = Self::trace(input)?;
        let by_position =
            |plan: &LogicalPlan| -> Vec<_> { plan.schema().columns().into_iter().map(Expr::Column).collect() };
        Ok(match plan {
            LogicalPlan::Limit(_) | LogicalPlan::Sort(datafusion::logical_expr::Sort { fetch: Some(_), .. }) => {
                return Err(refusal(
                    "a LIMIT would apply to each batch of new rows, and not to all of them; move it to a later pipe",
                ));
            }
            LogicalPlan::Filter(_) | LogicalPlan::Sort(_) | LogicalPlan::Repartition(_) => flow,
            LogicalPlan::Extension(_) if uncounted_copy(plan).is_some() => flow,
            LogicalPlan::Projection(projection) => flow.renamed(columns, &projection.expr),
            LogicalPlan::SubqueryAlias(_) => flow.renamed(columns, &by_position(input)),
            LogicalPlan::Unnest(unnest) => {
                flow.without(|column| unnest.exec_columns.iter().any(|nested| nested.name == column.name))
            }
            LogicalPlan::Join(_) if reading_new_rows.len() > 1 => {
                return Err(refusal(
                    "the new rows are joined with themselves, and would miss the earlier ones; use a window, or join in a later pipe",
                ));
            }
            LogicalPlan::Join(join) => match (join.join_type, reads_marker(&join.left)) {
                (JoinType::Inner, _)
                | (JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark, true)
                | (JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark, false) => flow,
                _ => {
                    return Err(refusal(
                        "the new rows are on the optional side of an outer join, or only filter the other side, so a row's match could come in another batch; make the other input the incremental one",
                    ));
                }
            },
            LogicalPlan::Union(_) => {
                let mut all = flow.renamed(columns.clone(), &by_position(input));
                for branch in &reading_new_rows[1..] {
                    let other = Self::trace(branch)?.renamed(columns.clone(), &by_position(branch));
                    all.keys.retain(|column, key| other.keys.get(column) == Some(key));
                    all.grouped = all.grouped.or(other.grouped);
                }
                if reading_new_rows.len() < inputs.len() || all.grouped.is_some() {
                    return Err(refusal(
                        "a UNION would add its other rows again with each batch; take the union in a later pipe",
                    ));
                }
                all
            }
            LogicalPlan::Aggregate(aggregate) => {
                if aggregate.group_expr.is_empty()
                    || aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)))
                {
                    return Err(refusal(
                        "a total with no key would cover only the new rows; group by the output's `merge_columns`",
                    ));
                }
                flow.grouped_by(input, columns.into_iter().zip(aggregate.group_expr.iter().cloned()))
            }
            LogicalPlan::Distinct(Distinct::All(_)) => {
                flow.grouped_by(input, columns.into_iter().zip(by_position(input)))
            }
            LogicalPlan::Distinct(Distinct::On(on)) => {
                let selected = columns.into_iter().zip(on.select_expr.iter().map(|expr| expr.clone().unalias()));
                flow.grouped_by(input, selected.filter(|(_, expr)| on.on_expr.contains(expr)))
            }
            // A window with a hidden column is the `unique` rule, which by definition judges only the batch.
            LogicalPlan::Window(_) if columns.last().is_some_and(|column| is_internal(&column.name)) => flow,
            LogicalPlan::Window(window) => {
                let partitions_by = |function: &Expr, key: &Expr| matches!(function.clone().unalias(), Expr::WindowFunction(call) if call.params.partition_by.contains(key));
                let keys = columns.into_iter().zip(by_position(input));
                flow.grouped_by(
                    input,
                    keys.filter(|(_, key)| window.window_expr.iter().all(|function| partitions_by(function, key))),
                )
            }
            other => {
                return Err(refusal(&format!(
                    "there is no telling what `{}` makes of new rows alone; move it to a later pipe",
                    other.display()
                )));
            }
        })
    }

    /// The key that `expr` is a copy of.
    fn key(&self, expr: &Expr) -> Option<Expr> {
        match expr {
            Expr::Column(column) => self.keys.get(column).cloned(),
            Expr::Alias(alias) => self.key(&alias.expr),
            Expr::ScalarFunction(call) if call.name().starts_with(exact_cast::FUNCTION) => self.key(call.args.first()?),
            _ => None,
        }
    }

    fn renamed(self, columns: Vec<Column>, exprs: &[Expr]) -> Self {
        Self {
            keys: columns.into_iter().zip(exprs).filter_map(|(column, expr)| Some((column, self.key(expr)?))).collect(),
            ..self
        }
    }

    fn without(mut self, lost: impl Fn(&Column) -> bool) -> Self {
        self.keys.retain(|column, _| !lost(column));
        self
    }

    /// The flow after a grouping of `input`, in which each of `keys` gives a column.
    fn grouped_by(self, input: &LogicalPlan, keys: impl Iterator<Item = (Column, Expr)>) -> Self {
        if self.grouped.is_none() {
            return Self {
                grouped: Some(input.clone()),
                keys: keys.map(|(column, key)| (column, key.unalias())).collect(),
            };
        }
        let (columns, exprs): (Vec<_>, Vec<_>) = keys.unzip();
        self.renamed(columns, &exprs)
    }

    /// The key that the result's column `name` is a copy of.
    pub(super) fn key_of(&self, name: &str) -> Option<&Expr> {
        self.keys.iter().find(|(column, _)| column.name == name).map(|(_, key)| key)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::sync::Arc;

    use datafusion::arrow::datatypes::{DataType, Field, Schema};
    use datafusion::prelude::SessionContext;
    use kindling_base::exec::frames;
    use kindling_base::types;

    use super::*;

    /// Plans `sql` over `orders`, which are the new rows, and `customers`, which are not.
    pub(crate) async fn plan(sql: &str) -> LogicalPlan {
        let session = SessionContext::new();
        let table = |fields: Vec<Field>| frames::empty(&session, Arc::new(Schema::new(fields))).unwrap();
        let number = |name: &str| Field::new(name, DataType::Int64, true);
        let time = |name: &str| Field::new(name, types::timestamp(), true);
        let orders = table(vec![number("id"), number("customer"), number("amount"), time("placed"), time("paid")]);
        let customers = table(vec![number("customer"), number("region"), time("joined")]);
        session.register_table("orders", marked(orders).unwrap().into_view()).unwrap();
        session.register_table("customers", customers.into_view()).unwrap();
        session.sql(sql).await.unwrap().into_unoptimized_plan()
    }

    /// `expected` says whether the plan groups rows, and gives each column of its result that is a key.
    async fn check(sql: &str, expected: &str) {
        let plan = plan(sql).await;
        let flow = NewRowDependency::of(&plan).unwrap();
        let names = plan.schema().fields().iter().map(|field| field.name());
        let keys: Vec<_> = names.filter_map(|name| Some(format!("{name} = {}", flow.key_of(name)?))).collect();
        let kind = if flow.grouped.is_some() { "grouped" } else { "by row" };
        assert_eq!(format!("{kind} [{}]", keys.join(", ")), expected, "{sql}");
    }

    async fn check_refused(sql: &str, reason: &str) {
        let error = NewRowDependency::of(&plan(sql).await).err().unwrap_or_else(|| panic!("accepted: {sql}"));
        assert_eq!(error.kind(), ErrorKind::Refused, "{sql}");
        assert!(error.to_string().contains(reason), "{sql}: {error}");
    }

    #[tokio::test]
    async fn copied_columns_are_the_keys_of_a_plan_without_groups() {
        check("SELECT id, amount * 2 AS doubled FROM orders WHERE amount > 0", "by row [id = id]").await;
        check("SELECT id AS order_id FROM orders ORDER BY id", "by row [order_id = id]").await;
        check("SELECT id + 1 AS id FROM orders", "by row []").await;
        check("SELECT id FROM orders WHERE customer IN (SELECT customer FROM customers)", "by row [id = id]").await;
    }

    #[tokio::test]
    async fn a_join_is_accepted_where_the_new_rows_drive_it() {
        for tables in [
            "orders o JOIN customers c",
            "customers c JOIN orders o",
            "orders o LEFT JOIN customers c",
            "customers c RIGHT JOIN orders o",
        ] {
            check(&format!("SELECT id, region FROM {tables} ON o.customer = c.customer"), "by row [id = id]").await;
        }
        for tables in
            ["customers c LEFT JOIN orders o", "orders o RIGHT JOIN customers c", "orders o FULL JOIN customers c"]
        {
            check_refused(&format!("SELECT id FROM {tables} ON o.customer = c.customer"), "optional side").await;
        }
        check_refused("SELECT a.id FROM orders a JOIN orders b ON a.id = b.id", "joined with themselves").await;
    }

    #[tokio::test]
    async fn a_union_of_new_rows_keeps_the_keys_that_its_branches_share() {
        check("SELECT id, customer FROM orders UNION ALL SELECT id, amount FROM orders", "by row [id = id]").await;
        check_refused("SELECT customer FROM orders UNION ALL SELECT customer FROM customers", "a UNION").await;
        check_refused("SELECT id FROM orders UNION ALL SELECT DISTINCT id FROM orders", "a UNION").await;
    }

    #[tokio::test]
    async fn a_grouping_keeps_only_the_columns_that_it_groups_by() {
        let by_customer = "grouped [customer = orders.customer]";
        check("SELECT customer, sum(amount) AS total FROM orders GROUP BY customer", by_customer).await;
        check("SELECT DISTINCT customer FROM orders", by_customer).await;
        check("SELECT DISTINCT ON (customer) customer, amount FROM orders", by_customer).await;
        check("SELECT id, customer, sum(amount) OVER (PARTITION BY customer) AS total FROM orders", by_customer).await;
        check("SELECT DISTINCT customer FROM (SELECT DISTINCT customer, amount FROM orders)", by_customer).await;
        check("SELECT id, sum(amount) OVER (ORDER BY id) AS running FROM orders", "grouped []").await;
        check("SELECT customer + 1 AS customer FROM (SELECT DISTINCT customer FROM orders)", "grouped []").await;
    }

    #[tokio::test]
    async fn a_plan_that_needs_all_rows_is_refused() {
        check_refused("SELECT id FROM orders LIMIT 10", "a LIMIT").await;
        check_refused("SELECT sum(amount) FROM orders", "a total with no key").await;
        check_refused("SELECT customer, sum(amount) FROM orders GROUP BY ROLLUP (customer)", "a total with no key")
            .await;
        check_refused("SELECT id FROM orders WHERE amount > (SELECT avg(amount) FROM orders)", "a subquery").await;
        check_refused("SELECT region FROM customers", "not a plan over the new rows").await;
    }
}
