//! Computes a subquery in the outer rows themselves, where it starts from exactly one row.
//!
//! That row is a total, or the one of a `SELECT` without `FROM`. The outer rows are read only once this way.

use datafusion::common::{NullHandling, Result, UnnestOptions};
use datafusion::functions_nested::expr_fn::array_length;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Unnest, lit, when};

use super::correlation::{beside_outer, with_values};
use super::decorrelate::{as_grouping, decorrelate, totals};
use crate::define::steps::{HelperNames, filter, join};

/// The outer rows, with what is needed to compute the subquery's columns.
pub(super) struct Inlined {
    pub(super) plan: LogicalPlan,
    pub(super) values: Vec<Expr>,
    /// Unless all of these are true, the subquery has no row here.
    pub(super) conditions: Vec<Expr>,
    /// Whether an outer row may occur several times.
    pub(super) is_unnested: bool,
}

impl Inlined {
    /// The values, which are null where the subquery has no row.
    pub(super) fn values_or_nulls(&self) -> Result<Vec<Expr>> {
        let Some(has_row) = self.conditions.iter().cloned().reduce(Expr::and) else { return Ok(self.values.clone()) };
        self.values.iter().map(|value| when(has_row.clone(), value.clone()).end()).collect()
    }
}

/// What may become of an outer row.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OuterRows {
    ExactlyOnce,
    AtLeastOnce,
    AnyNumber,
}

pub(super) struct Inliner<'a> {
    /// The rows that the subquery refers to.
    pub(super) outer: &'a LogicalPlan,
    /// Those rows, perhaps filtered or with further columns.
    pub(super) onto: &'a LogicalPlan,
    pub(super) rows: OuterRows,
    pub(super) names: &'a mut HelperNames,
}

impl Inliner<'_> {
    /// Gives `None` for a subquery of another shape.
    #[recursive::recursive]
    pub(super) fn inline(&mut self, subquery: &LogicalPlan) -> Result<Option<Inlined>> {
        let start = |plan, values| Some(Inlined { plan, values, conditions: Vec::new(), is_unnested: false });
        let input = match subquery {
            LogicalPlan::EmptyRelation(empty) if empty.produce_one_row && empty.schema.fields().is_empty() => {
                return Ok(start(self.onto.clone(), Vec::new()));
            }
            LogicalPlan::Aggregate(total) if total.group_expr.is_empty() => {
                let groups = decorrelate(&as_grouping(total, self.names)?, self.outer, self.names)?;
                let plan = join(self.onto.clone(), groups.plan, JoinType::Left, groups.conditions)?;
                return Ok(start(plan, totals(total, &groups.values)?));
            }
            LogicalPlan::Projection(step) => &step.input,
            LogicalPlan::Filter(step) => &step.input,
            LogicalPlan::SubqueryAlias(step) => &step.input,
            LogicalPlan::Unnest(step) if self.rows != OuterRows::ExactlyOnce => &step.input,
            _ => return Ok(None),
        };
        let Some(mut inlined) = self.inline(input)? else { return Ok(None) };
        let expressions = subquery.expressions().into_iter().map(|expr| {
            beside_outer(with_values(expr.unalias_nested().data, input.schema(), &inlined.values)?, self.outer.schema())
        });
        let expressions = expressions.collect::<Result<Vec<_>>>()?;
        match subquery {
            LogicalPlan::Projection(_) => inlined.values = expressions,
            LogicalPlan::Filter(_) if inlined.is_unnested && self.rows == OuterRows::AtLeastOnce => return Ok(None),
            LogicalPlan::Filter(_) => inlined.conditions.extend(expressions),
            LogicalPlan::Unnest(unnest) => return self.unnest(inlined, unnest),
            _ => {}
        }
        Ok(Some(inlined))
    }

    fn unnest(&mut self, input: Inlined, unnest: &Unnest) -> Result<Option<Inlined>> {
        let keeps_rows = self.rows == OuterRows::AtLeastOnce;
        let is_plain = unnest.struct_type_columns.is_empty()
            && unnest.list_type_columns.iter().all(|(_, list)| list.depth == 1)
            && unnest.schema.fields().len() == input.values.len()
            && unnest.options.null_handling == NullHandling::Drop;
        if !is_plain || (keeps_rows && !input.conditions.is_empty()) {
            return Ok(None);
        }
        let (plan, values) = self.names.add(filter(input.plan, input.conditions)?, input.values)?;
        let lists = || unnest.list_type_columns.iter().map(|(at, _)| &values[*at]);
        let has_items = lists().map(|list| array_length(list.clone()).gt(lit(0_u64))).reduce(Expr::or);
        let (plan, conditions) = self.names.add(plan, has_items.filter(|_| keeps_rows).into_iter().collect())?;
        let nulls = if keeps_rows { NullHandling::PreserveAndExpandEmpty } else { NullHandling::Drop };
        let lists = lists().filter_map(Expr::try_as_col).cloned().collect();
        let options = UnnestOptions::new().with_null_handling(nulls);
        let plan = LogicalPlanBuilder::from(plan).unnest_columns_with_options(lists, options)?.build()?;
        Ok(Some(Inlined { plan, values, conditions, is_unnested: true }))
    }
}
