//! Turns a subquery that is run for each outer row into one that is run once, and the conditions to join it on.
//!
//! Where it can, it moves the filters that read outer columns up into those conditions. That is not possible past a
//! grouping, a window or a limit unless the filters are equalities. Then the subquery is computed for each distinct
//! set of the outer values that it reads, which is called its domain. That reads the outer rows a second time.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, plan_datafusion_err};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Expr, ExprSchemable, Join, JoinType, Limit, LogicalPlan, LogicalPlanBuilder,
    Operator, Union, binary_expr, lit, when,
};

use super::correlation::{beside_outer, outer_column, outer_columns, reads_outer, replace};
use crate::define::steps::{HelperNames, columns, filter, is_not_distinct, join, join_conditions, named_like, project};

/// A subquery that no longer refers to the outer rows. All of its columns have helper names.
#[derive(Clone)]
pub(super) struct Decorrelated {
    pub(super) plan: LogicalPlan,
    /// The columns that the subquery had.
    pub(super) values: Vec<Expr>,
    /// The further columns that `conditions` read.
    pub(super) keys: Vec<Expr>,
    /// They hold between an outer row and each row that the subquery gives for it.
    pub(super) conditions: Vec<Expr>,
}

pub(super) fn decorrelate(
    subquery: &LogicalPlan,
    outer: &LogicalPlan,
    names: &mut HelperNames,
) -> Result<Decorrelated> {
    let mut lifter = Lifter { outer, names, domain: None };
    let mut lifted = lifter.lift(subquery)?;
    if lifted.is_none() {
        lifter.domain = Some(outer_columns(subquery, outer.schema()));
        lifted = lifter.lift(subquery)?;
    }
    let Lifted { plan, keys, conditions } = lifted.ok_or_else(|| {
        plan_datafusion_err!(
            "a subquery cannot read an outer column from within VALUES, a full join, a recursion, grouping sets or \
             a limited DISTINCT ON; write it as a join"
        )
    })?;
    let (plan, values) = names.add(plan, columns(subquery))?;
    let plan = project(plan, [values.clone(), keys.clone()].concat())?;
    let conditions = conditions.into_iter().map(|condition| beside_outer(condition, outer.schema()));
    Ok(Decorrelated { plan, values, keys, conditions: conditions.collect::<Result<_>>()? })
}

/// A total that gives no row for no rows. Its first column is true, and its others are those of `total`.
pub(super) fn as_grouping(total: &Aggregate, names: &mut HelperNames) -> Result<LogicalPlan> {
    let (input, constant) = names.add(LogicalPlan::clone(&total.input), vec![lit(true)])?;
    LogicalPlanBuilder::from(input).aggregate(constant, total.aggr_expr.clone())?.build()
}

/// The values of `total`, from the `columns` of [`as_grouping`] after a left join. A count of no rows is 0, not null.
pub(super) fn totals(total: &Aggregate, columns: &[Expr]) -> Result<Vec<Expr>> {
    let values = total.aggr_expr.iter().zip(&columns[1..]).map(|(call, value)| {
        let Expr::AggregateFunction(aggregate) = call.clone().unalias_nested().data else { return Ok(value.clone()) };
        match aggregate.func.default_value(&call.get_type(total.input.schema())?) {
            Ok(empty) if !empty.is_null() => when(columns[0].clone().is_null(), lit(empty)).otherwise(value.clone()),
            _ => Ok(value.clone()),
        }
    });
    values.collect()
}

/// A step of the subquery with its own columns and `keys`. The conditions still hold outer references.
struct Lifted {
    plan: LogicalPlan,
    /// With a domain, there is one for each of its columns.
    keys: Vec<Expr>,
    conditions: Vec<Expr>,
}

struct Lifter<'a> {
    outer: &'a LogicalPlan,
    names: &'a mut HelperNames,
    /// The outer columns that the subquery reads, once it is known to need a domain.
    domain: Option<Vec<Column>>,
}

impl Lifter<'_> {
    /// Gives `None` if that is not possible.
    #[recursive::recursive]
    fn lift(&mut self, plan: &LogicalPlan) -> Result<Option<Lifted>> {
        if !self.is_correlated(plan) {
            return self.with_domain(plan.clone()).map(Some);
        }
        match plan {
            LogicalPlan::Join(join) => return self.lift_join(join),
            LogicalPlan::Union(union) => return self.lift_union(plan, union),
            LogicalPlan::Limit(limit) => return self.lift_limit(limit),
            LogicalPlan::Aggregate(total) if total.group_expr.is_empty() => return self.lift_total(plan, total),
            _ => {}
        }
        let [input] = plan.inputs()[..] else { return Ok(None) };
        let Some(input) = self.lift(input)? else { return Ok(None) };
        let expressions = self.bind(plan.expressions(), &input.keys)?;
        match plan {
            LogicalPlan::Filter(_) => return self.lift_filter(input, &expressions).map(Some),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => return Ok(Some(input)),
            _ if expressions.iter().any(|expr| self.reads_outer(expr)) => return Ok(None),
            _ => {}
        }
        let is_partitioned = self.is_partitioned(&input);
        let keys = || input.keys.iter().cloned();
        let builder = LogicalPlanBuilder::from(input.plan);
        let builder = match plan {
            LogicalPlan::Projection(_) => builder.project(named_like(expressions, plan).into_iter().chain(keys()))?,
            LogicalPlan::SubqueryAlias(alias) => builder.alias(alias.alias.clone())?,
            LogicalPlan::Unnest(unnest) => {
                builder.unnest_columns_with_options(unnest.exec_columns.clone(), unnest.options.clone())?
            }
            _ if !is_partitioned => return Ok(None),
            LogicalPlan::Distinct(Distinct::All(_)) => {
                builder.project(columns(plan).into_iter().chain(keys()))?.distinct()?
            }
            LogicalPlan::Distinct(Distinct::On(distinct)) => {
                let on = keys().chain(self.bind(distinct.on_expr.clone(), &input.keys)?).collect();
                let selected = named_like(self.bind(distinct.select_expr.clone(), &input.keys)?, plan);
                let order = distinct.sort_expr.clone();
                let order = order.map(|order| keys().map(|key| key.sort(true, true)).chain(order).collect());
                builder.distinct_on(on, selected.into_iter().chain(keys()).collect(), order)?
            }
            LogicalPlan::Aggregate(grouping) if !matches!(grouping.group_expr[0], Expr::GroupingSet(_)) => {
                let mut groups = named_like(expressions, plan);
                let aggregates = groups.split_off(grouping.group_expr.len());
                builder.aggregate(groups.into_iter().chain(keys()), aggregates)?
            }
            LogicalPlan::Window(window) => {
                let names = plan.schema().fields().iter().skip(window.input.schema().fields().len());
                builder.window(expressions.into_iter().zip(names).map(|(call, field)| {
                    let mut call = call.unalias_nested().data;
                    if let Expr::WindowFunction(function) = &mut call {
                        function.params.partition_by.extend(keys());
                    }
                    call.alias(field.name())
                }))?
            }
            _ => return Ok(None),
        };
        Ok(Some(Lifted { plan: builder.build()?, ..input }))
    }

    fn is_correlated(&self, plan: &LogicalPlan) -> bool {
        !outer_columns(plan, self.outer.schema()).is_empty()
    }

    fn reads_outer(&self, expr: &Expr) -> bool {
        reads_outer(expr, self.outer.schema())
    }

    /// Whether the rows of any one outer row all have the same keys.
    fn is_partitioned(&self, lifted: &Lifted) -> bool {
        let is_key = |condition| self.equality(condition).is_some_and(|(inner, ..)| lifted.keys.contains(inner));
        lifted.conditions.iter().all(|condition| !condition.any_column_refs() || is_key(condition))
    }

    /// The inner value, the operator and the outer value, if `condition` equates the two.
    fn equality<'e>(&self, condition: &'e Expr) -> Option<(&'e Expr, Operator, &'e Expr)> {
        let Expr::BinaryExpr(test) = condition else { return None };
        let sides = [(&*test.left, test.op, &*test.right), (&*test.right, test.op, &*test.left)];
        sides.into_iter().find(|(inner, operator, outer)| {
            matches!(operator, Operator::Eq | Operator::IsNotDistinctFrom)
                && !self.reads_outer(inner)
                && !outer.any_column_refs()
        })
    }

    /// Replaces outer references by the columns of the domain, which are `keys`. Without a domain they stay.
    fn bind(&self, expressions: Vec<Expr>, keys: &[Expr]) -> Result<Vec<Expr>> {
        let key = |part: &Expr| {
            let column = outer_column(part, self.outer.schema())?;
            keys.get(self.domain.as_ref()?.iter().position(|other| other == column)?).cloned()
        };
        expressions.into_iter().map(|expr| replace(expr, key)).collect()
    }

    /// `plan`, which reads no outer column, beside each row of the domain if there is one.
    fn with_domain(&mut self, plan: LogicalPlan) -> Result<Lifted> {
        let Some(domain) = &self.domain else { return Ok(Lifted { plan, keys: Vec::new(), conditions: Vec::new() }) };
        let (values, keys) = self.names.add(self.outer.clone(), domain.iter().cloned().map(Expr::Column).collect())?;
        let values = LogicalPlanBuilder::from(values).project(keys.clone())?.distinct()?.build()?;
        let conditions = keys.iter().zip(domain).map(|(key, column)| {
            let (_, field) = self.outer.schema().qualified_field_from_column(column)?;
            Ok(is_not_distinct(key.clone(), Expr::OuterReferenceColumn(field.clone(), column.clone())))
        });
        let conditions = conditions.collect::<Result<_>>()?;
        Ok(Lifted { plan: join(values, plan, JoinType::Inner, Vec::new())?, keys, conditions })
    }

    fn lift_filter(&mut self, mut input: Lifted, predicates: &[Expr]) -> Result<Lifted> {
        let conjuncts = predicates.iter().flat_map(split_conjunction).cloned();
        let (correlated, local): (Vec<_>, Vec<_>) = conjuncts.partition(|conjunct| self.reads_outer(conjunct));
        input.plan = filter(input.plan, local)?;
        for condition in correlated {
            let equality = self.equality(&condition);
            let mut inner: Vec<_> = match equality {
                Some((inner, ..)) => vec![inner.clone()],
                None => condition.column_refs().into_iter().cloned().map(Expr::Column).collect(),
            };
            inner.sort_by_key(Expr::to_string);
            let (plan, keys) = self.names.add(input.plan, inner.clone())?;
            input.conditions.push(match equality {
                Some((_, operator, outer)) => binary_expr(keys[0].clone(), operator, outer.clone()),
                None => replace(condition, |part| Some(keys[inner.iter().position(|it| it == part)?].clone()))?,
            });
            input.plan = plan;
            input.keys.extend(keys);
        }
        Ok(input)
    }

    /// A total has a row even for outer values that no row matches, and only the domain knows those.
    fn lift_total(&mut self, plan: &LogicalPlan, total: &Aggregate) -> Result<Option<Lifted>> {
        if self.domain.is_none() {
            return Ok(None);
        }
        let grouping = as_grouping(total, self.names)?;
        let Some(groups) = self.lift(&grouping)? else { return Ok(None) };
        let all = self.with_domain(LogicalPlanBuilder::empty(true).build()?)?;
        let joined = join(all.plan, groups.plan, JoinType::Left, same_keys(&all.keys, &groups.keys))?;
        let values = named_like(totals(total, &columns(&grouping))?, plan);
        Ok(Some(Lifted { plan: project(joined, [values, all.keys.clone()].concat())?, ..all }))
    }

    fn lift_limit(&mut self, limit: &Limit) -> Result<Option<Lifted>> {
        let (input, order) = match &*limit.input {
            // The sort may be by columns that this step drops.
            step @ (LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)) => {
                let limited = |input| LogicalPlan::Limit(Limit { input: Arc::new(input), ..limit.clone() });
                return self.lift(&step.clone().map_children(|input| Ok(Transformed::yes(limited(input))))?.data);
            }
            LogicalPlan::Distinct(Distinct::On(DistinctOn { sort_expr: Some(_), .. })) => return Ok(None),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => (&sort.input, sort.expr.clone()),
            _ => (&limit.input, Vec::new()),
        };
        let Some(input) = self.lift(input)?.filter(|input| self.is_partitioned(input)) else { return Ok(None) };
        let values = self.bind(order.iter().map(|sort| sort.expr.clone().unalias()).collect(), &input.keys)?;
        let bounds = [&limit.skip, &limit.fetch].map(|bound| bound.as_deref().cloned());
        if values.iter().chain(bounds.iter().flatten()).any(|value| self.reads_outer(value)) {
            return Ok(None);
        }
        let order = order.iter().zip(values).map(|(sort, value)| sort.with_expr(value)).collect();
        let (plan, number) = self.names.number_rows(input.plan, input.keys.clone(), order)?;
        let [skip, fetch] = bounds;
        let place = skip.map_or(number.clone(), |skip| number - skip);
        // A limit of null is no limit.
        let is_within = fetch.map(|fetch| place.clone().lt_eq(fetch).is_not_false());
        Ok(Some(Lifted { plan: filter(plan, is_within.into_iter().chain([place.gt(lit(0_i64))]))?, ..input }))
    }

    fn lift_union(&mut self, plan: &LogicalPlan, union: &Union) -> Result<Option<Lifted>> {
        if self.domain.is_none() {
            return Ok(None);
        }
        let mut all: Option<Lifted> = None;
        for input in &union.inputs {
            let Some(branch) = self.lift(input)? else { return Ok(None) };
            let values = [named_like(columns(input), plan), branch.keys.clone()].concat();
            let rows = project(branch.plan, values)?;
            all = Some(match all {
                None => Lifted { plan: rows, ..branch },
                Some(all) => {
                    let rows = project(rows.clone(), named_like(columns(&rows), &all.plan))?;
                    Lifted { plan: LogicalPlanBuilder::from(all.plan).union(rows)?.build()?, ..all }
                }
            });
        }
        let Some(all) = all else { return Ok(None) };
        let values = [named_like(columns(&all.plan), plan), all.keys.clone()].concat();
        Ok(Some(Lifted { plan: project(all.plan, values)?, ..all }))
    }

    fn lift_join(&mut self, step: &Join) -> Result<Option<Lifted>> {
        use JoinType::{Full, Inner, Right, RightAnti, RightMark, RightSemi};
        let kind = step.join_type;
        // The leading side is the one whose rows are never replaced by nulls.
        let right_leads = matches!(kind, Right | RightSemi | RightAnti | RightMark)
            || (kind == Inner && !self.is_correlated(&step.left) && self.is_correlated(&step.right));
        let (leading, other) = if right_leads { (&step.right, &step.left) } else { (&step.left, &step.right) };
        if kind == Full || (self.domain.is_none() && self.is_correlated(other)) {
            return Ok(None);
        }
        let Some(leading) = self.lift(leading)? else { return Ok(None) };
        let mut on = self.bind(join_conditions(step), &leading.keys)?;
        let mut other = LogicalPlan::clone(other);
        if self.is_correlated(&other) {
            let Some(lifted) = self.lift(&other)? else { return Ok(None) };
            on.extend(same_keys(&leading.keys, &lifted.keys));
            other = lifted.plan;
        }
        let (left, right) = if right_leads { (other, leading.plan) } else { (leading.plan, other) };
        if !on.iter().any(|condition| self.reads_outer(condition)) {
            return Ok(Some(Lifted { plan: join(left, right, kind, on)?, ..leading }));
        }
        if kind != Inner {
            return Ok(None);
        }
        self.lift_filter(Lifted { plan: join(left, right, kind, Vec::new())?, ..leading }, &on).map(Some)
    }
}

fn same_keys(left: &[Expr], right: &[Expr]) -> Vec<Expr> {
    left.iter().zip(right).map(|(left, right)| is_not_distinct(left.clone(), right.clone())).collect()
}
