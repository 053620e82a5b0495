//! `ASOF JOIN` gives each left row the nearest right row that an inequality allows.
//!
//! Both sides are sorted together. Each right row starts a run, and lends its values to the left rows of that run.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_window::expr_fn::first_value;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, WindowFrame, ident, lit,
};
use datafusion::sql::sqlparser::ast::{self, JoinConstraint, JoinOperator};
use kindling_core::sql::{ASOF_INNER, ASOF_LEFT};

use crate::define::Kernel;
use crate::define::steps::{HelperNames, columns, filter, named_like, project};
use crate::define::syntax::{call, for_each_join_list, for_each_select};
use crate::dialect::Dialect;

/// Carries the conditions through the planner, as those of an ordinary join. It is never run.
const MARKER: Kernel =
    Kernel { name: "kindling_asof", returns: |_| DataType::Boolean, compute: |_| plan_err!("{USAGE}") };

const USAGE: &str = "an ASOF JOIN takes one inequality between its sides, and any number of equalities, as in \
                     `on a.key = b.key and a.time >= b.time`; put other conditions in a subquery or in WHERE";

pub(super) fn register(dialect: &mut Dialect) {
    dialect.macros.push(MARKER.function());
    dialect.query_syntax.push(|query| {
        for_each_select(&mut query.body, |select| {
            select.from.iter_mut().try_for_each(|it| for_each_join_list(it, mark))
        })
    });
    // The other rewrites of joins must not take this one for an ordinary join.
    dialect.plan_rewrites.insert(0, rewrite);
}

fn mark(tables: &mut ast::TableWithJoins) -> Result<()> {
    for join in &mut tables.joins {
        let JoinOperator::AsOf { match_condition, constraint } = &join.join_operator else { continue };
        let mut conditions = match constraint {
            JoinConstraint::On(condition) => vec![condition.clone()],
            JoinConstraint::None => Vec::new(),
            JoinConstraint::Using(_) | JoinConstraint::Natural => return plan_err!("{USAGE}"),
        };
        let kind = if let ast::Expr::Value(kind) = match_condition { kind.value.clone().into_string() } else { None };
        if !matches!(kind.as_deref(), Some(ASOF_INNER | ASOF_LEFT)) {
            conditions.push(match_condition.clone());
        }
        let on = JoinConstraint::On(call(MARKER.name, conditions));
        // Snowflake's form keeps the left rows that have no match.
        join.join_operator =
            if kind.as_deref() == Some(ASOF_INNER) { JoinOperator::Inner(on) } else { JoinOperator::Left(on) };
    }
    Ok(())
}

/// A comparison of a value of the left side with one of the right.
struct Condition {
    left: Expr,
    operator: Operator,
    right: Expr,
}

impl Condition {
    fn of(expr: &Expr, join: &Join) -> Option<Self> {
        let Expr::BinaryExpr(test) = expr else { return None };
        let is_of =
            |value: &Expr, side: &LogicalPlan| value.column_refs().iter().all(|it| side.schema().has_column(it));
        let new = |left: &Expr, operator, right: &Expr| {
            let is_split = is_of(left, &join.left) && is_of(right, &join.right);
            is_split.then(|| Self { left: left.clone(), operator, right: right.clone() })
        };
        new(&test.left, test.op, &test.right).or_else(|| new(&test.right, test.op.swap()?, &test.left))
    }
}

/// The equalities of the join, and then its inequality.
fn conditions(arguments: &[Expr], join: &Join) -> Option<Vec<Condition>> {
    use Operator::{Eq, Gt, GtEq, IsNotDistinctFrom, Lt, LtEq};
    let all: Option<Vec<_>> = arguments.iter().flat_map(split_conjunction).map(|it| Condition::of(it, join)).collect();
    let (mut keys, others): (Vec<_>, Vec<_>) =
        all?.into_iter().partition(|it| matches!(it.operator, Eq | IsNotDistinctFrom));
    let [Condition { operator: Gt | GtEq | Lt | LtEq, .. }] = others[..] else { return None };
    keys.extend(others);
    Some(keys)
}

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Join(join @ Join { filter: Some(Expr::ScalarFunction(marker)), .. }) = plan else {
        return Ok(None);
    };
    if marker.name() != MARKER.name {
        return Ok(None);
    }
    let conditions = conditions(&marker.args, join).ok_or_else(|| plan_datafusion_err!("{USAGE}"))?;
    let mut names = HelperNames::unused_in(plan)?;
    let both = stack_sides(join, &conditions, &mut names)?;

    let mut left_values = columns(&both);
    let mut right_values = left_values.split_off(join.left.schema().fields().len());
    let mut keys = right_values.split_off(join.right.schema().fields().len());
    let is_right = keys.remove(0);
    let time = keys.remove(conditions.len() - 1);
    let operator = conditions[conditions.len() - 1].operator;
    let is_ascending = matches!(operator, Operator::Gt | Operator::GtEq);
    let is_strict = matches!(operator, Operator::Gt | Operator::Lt);
    let so_far = || WindowFrame::new(Some(true));

    // A left row without a time comes before every right row, and so has no match.
    let order = vec![time.sort(is_ascending, true), is_right.clone().sort(true, is_strict)];
    let run = names.next();
    let count = Expr::from(WindowFunction::new(count_udaf(), vec![is_right.clone()]));
    let count = count.partition_by(keys.clone()).order_by(order).window_frame(so_far()).build()?.alias(&run);
    keys.push(ident(&run));
    let lent_names: Vec<_> = right_values.iter().map(|_| names.next()).collect();
    let lent = right_values.into_iter().zip(&lent_names).map(|(value, name)| {
        let first = first_value(value).partition_by(keys.clone()).order_by(vec![is_right.clone().sort(true, false)]);
        Ok(first.window_frame(so_far()).build()?.alias(name))
    });
    let lent = lent.collect::<Result<Vec<_>>>()?;
    let rows = LogicalPlanBuilder::from(both).window([count])?.window(lent)?.build()?;
    let is_matched = (join.join_type == JoinType::Inner).then(|| ident(run).gt(lit(0_i64)));
    let rows = filter(rows, is_matched.into_iter().chain([is_right.is_null()]))?;
    left_values.extend(lent_names.into_iter().map(ident));
    project(rows, named_like(left_values, plan)).map(Some)
}

/// The rows of both sides. Its columns are those of the left, those of the right, one that is true for a right row and
/// null for a left one, and the value of each condition.
fn stack_sides(join: &Join, conditions: &[Condition], names: &mut HelperNames) -> Result<LogicalPlan> {
    let nulls = |side: &LogicalPlan| -> Result<Vec<_>> {
        side.schema().fields().iter().map(|field| Ok(lit(ScalarValue::try_from(field.data_type())?))).collect()
    };
    let mut left = [columns(&join.left), nulls(&join.right)?, vec![lit(ScalarValue::Boolean(None))]].concat();
    left.extend(conditions.iter().map(|condition| condition.left.clone()));
    let mut right = [nulls(&join.left)?, columns(&join.right), vec![lit(true)]].concat();
    right.extend(conditions.iter().map(|condition| condition.right.clone()));

    let names: Vec<_> = left.iter().map(|_| names.next()).collect();
    let named = |values: Vec<Expr>| values.into_iter().zip(&names).map(|(value, name)| value.alias(name)).collect();
    let needing_values = conditions.iter().filter(|condition| condition.operator != Operator::IsNotDistinctFrom);
    let candidates = filter(LogicalPlan::clone(&join.right), needing_values.map(|it| it.right.clone().is_not_null()))?;
    let left = project(LogicalPlan::clone(&join.left), named(left))?;
    LogicalPlanBuilder::from(left).union(project(candidates, named(right))?)?.build()
}
