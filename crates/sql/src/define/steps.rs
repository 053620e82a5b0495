//! Small steps from which rewrites build their plans.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{NullEquality, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, SortExpr, WindowFrame,
    binary_expr, ident, lit,
};

/// It is not `__kindling_`, by which the runtime knows the columns of its own rules.
const PREFIX: &str = "__helper_";

/// Makes names for the columns and tables that a rewrite adds, and projects away again.
pub(crate) struct HelperNames {
    last: usize,
}

impl HelperNames {
    /// Names that occur nowhere in `plan`, which earlier rewrites may have added to.
    pub(crate) fn unused_in(plan: &LogicalPlan) -> Result<Self> {
        let mut last = 0;
        plan.apply_with_subqueries(|node| {
            for (table, field) in node.schema().iter() {
                let names = table.map(|table| table.table()).into_iter().chain([field.name().as_str()]);
                let numbers = names.filter_map(|name| name.strip_prefix(PREFIX)?.parse::<u32>().ok());
                last = numbers.fold(last, u32::max);
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(Self { last: last as usize })
    }

    pub(crate) fn next(&mut self) -> String {
        self.last += 1;
        format!("{PREFIX}{}", self.last)
    }

    /// Adds a column to `plan` for each of `values`, and gives those columns.
    pub(crate) fn add(&mut self, plan: LogicalPlan, values: Vec<Expr>) -> Result<(LogicalPlan, Vec<Expr>)> {
        let names: Vec<_> = values.iter().map(|_| self.next()).collect();
        let added = values.into_iter().zip(&names).map(|(value, name)| value.unalias().alias(name));
        let all: Vec<_> = columns(&plan).into_iter().chain(added).collect();
        Ok((project(plan, all)?, names.into_iter().map(ident).collect()))
    }

    /// Adds a column that numbers the rows of each partition from 1, and gives that column.
    pub(crate) fn number_rows(
        &mut self,
        plan: LogicalPlan,
        partition: Vec<Expr>,
        order: Vec<SortExpr>,
    ) -> Result<(LogicalPlan, Expr)> {
        let name = self.next();
        let number = row_number().partition_by(partition).order_by(order);
        let number = number.window_frame(WindowFrame::new(Some(true))).build()?.alias(&name);
        Ok((LogicalPlanBuilder::from(plan).window([number])?.build()?, ident(name)))
    }
}

pub(crate) fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

/// Gives each of `values` the name of the column of `like` at its position.
pub(crate) fn named_like(values: Vec<Expr>, like: &LogicalPlan) -> Vec<Expr> {
    let named = values.into_iter().zip(like.schema().columns()).map(|(value, column)| match value.try_as_col() {
        Some(same) if *same == column => value,
        _ => value.unalias().alias_qualified(column.relation, column.name),
    });
    named.collect()
}

pub(crate) fn project(plan: LogicalPlan, values: Vec<Expr>) -> Result<LogicalPlan> {
    LogicalPlanBuilder::from(plan).project(values)?.build()
}

/// The rows of `plan` that meet all of `conditions`.
pub(crate) fn filter(plan: LogicalPlan, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conditions.into_iter().reduce(Expr::and) {
        Some(predicate) => LogicalPlanBuilder::from(plan).filter(predicate)?.build(),
        None => Ok(plan),
    }
}

pub(crate) fn join(left: LogicalPlan, right: LogicalPlan, kind: JoinType, on: Vec<Expr>) -> Result<LogicalPlan> {
    let always = (on.is_empty() && kind != JoinType::Inner).then(|| lit(true));
    LogicalPlanBuilder::from(left).join_on(right, kind, on.into_iter().chain(always))?.build()
}

/// All that a pair of rows must meet in `join`, with its keys as comparisons.
pub(crate) fn join_conditions(join: &Join) -> Vec<Expr> {
    let operator = match join.null_equality {
        NullEquality::NullEqualsNothing => Operator::Eq,
        NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
    };
    let keys = join.on.iter().map(|(left, right)| binary_expr(left.clone(), operator, right.clone()));
    keys.chain(join.filter.clone().filter(|filter| *filter != lit(true))).collect()
}

pub(crate) fn is_not_distinct(left: Expr, right: Expr) -> Expr {
    binary_expr(left, Operator::IsNotDistinctFrom, right)
}
