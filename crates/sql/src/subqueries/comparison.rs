//! `EXISTS`, `IN`, `ANY` and `ALL`, as searches for rows of the subquery.
//!
//! A comparison is true if some row matches. Otherwise it is null if some row would match but for a null. Each search
//! is a join that keeps the keys of the correlation, so that none compares every pair of rows without need.

use datafusion::common::{Result, plan_err};
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::{
    Distinct, Expr, ExprSchemable, FetchType, LogicalPlan, LogicalPlanBuilder, Operator, SkipType, binary_expr, ident,
    lit,
};

use super::decorrelate::{Decorrelated, decorrelate};
use super::tuples::ROW_IN;
use crate::define::steps::{HelperNames, filter};

/// Whether the `operands` compare by `operator` with any row of the `subquery`. `EXISTS` has no operands.
pub(super) struct Comparison {
    pub(super) operands: Vec<Expr>,
    pub(super) operator: Operator,
    pub(super) subquery: LogicalPlan,
    pub(super) is_negated: bool,
}

/// Whether any of `rows` meets the `conditions` with an outer row.
pub(super) struct Search {
    pub(super) rows: LogicalPlan,
    pub(super) conditions: Vec<Expr>,
}

pub(super) struct Searches {
    pub(super) matching: Search,
    /// Without a match, the comparison is null if any of these finds a row.
    pub(super) unknown: Vec<Search>,
}

impl Comparison {
    pub(super) fn of(expr: &Expr) -> Result<Option<Self>> {
        let new = |operands: Vec<Expr>, operator, subquery: &LogicalPlan, is_negated| {
            let width = subquery.schema().fields().len();
            if !operands.is_empty() && operands.len() != width {
                return plan_err!("{} values are compared with a subquery of {width} columns", operands.len());
            }
            let subquery = essential(subquery, operands.is_empty()).clone();
            Ok(Some(Self { operands, operator, subquery, is_negated }))
        };
        match expr {
            Expr::Not(inner) => Ok(Self::of(inner)?.map(|inner| Self { is_negated: !inner.is_negated, ..inner })),
            Expr::Exists(test) => new(Vec::new(), Operator::Eq, &test.subquery.subquery, test.negated),
            Expr::InSubquery(test) => {
                new(vec![*test.expr.clone()], Operator::Eq, &test.subquery.subquery, test.negated)
            }
            Expr::SetComparison(test) => {
                use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
                let (Eq | NotEq | Lt | LtEq | Gt | GtEq, Some(opposite)) = (test.op, test.op.negate()) else {
                    return plan_err!("`{}` cannot be used with ANY or ALL of a subquery; use EXISTS", test.op);
                };
                let is_all = test.quantifier == SetQuantifier::All;
                new(vec![*test.expr.clone()], if is_all { opposite } else { test.op }, &test.subquery.subquery, is_all)
            }
            Expr::ScalarFunction(call) if call.name() == ROW_IN.name => match &call.args[..] {
                [operands @ .., Expr::Exists(rows)] => {
                    new(operands.to_vec(), Operator::Eq, &rows.subquery.subquery, false)
                }
                _ => Ok(None),
            },
            _ => Ok(None),
        }
    }

    /// The comparison of each operand with its one of `values`.
    pub(super) fn with_row(&self, values: &[Expr]) -> Vec<Expr> {
        let pairs = self.operands.iter().zip(values);
        pairs.map(|(operand, value)| binary_expr(operand.clone(), self.operator, value.clone())).collect()
    }

    /// `outer` holds the rows that the subquery refers to, and `onto` the columns of the operands.
    pub(super) fn searches(
        &self,
        outer: &LogicalPlan,
        onto: &LogicalPlan,
        names: &mut HelperNames,
    ) -> Result<Searches> {
        let rows = decorrelate(&self.subquery, outer, names)?;
        let search =
            |plan, further: Vec<Expr>| Search { rows: plan, conditions: [rows.conditions.clone(), further].concat() };
        let matching = match self.operator {
            Operator::Eq => search(rows.plan.clone(), self.with_row(&rows.values)),
            _ => {
                let (plan, condition) = self.with_extremes(&rows, names)?;
                search(plan, condition.into_iter().collect())
            }
        };
        let values = &rows.values[..self.operands.len()];
        let null_operand = any_null(&self.operands, onto)?;
        let null_value = any_null(values, &rows.plan)?;
        let mut unknown = Vec::new();
        if self.operands.len() == 1 {
            // Only whether the value is null is kept, which leaves at most two distinct rows for each key.
            let (plan, is_null) = names.add(rows.plan.clone(), null_value.into_iter().collect())?;
            unknown.extend(is_null.into_iter().chain(null_operand).reduce(Expr::or).map(|any| search(plan, vec![any])));
        } else {
            let could_match: Vec<_> = self.with_row(values).into_iter().map(Expr::is_not_false).collect();
            if let Some(null_value) = null_value {
                unknown.push(search(filter(rows.plan.clone(), [null_value])?, could_match.clone()));
            }
            if let Some(null_operand) = null_operand {
                // As a key of the join, this spares the outer rows without a null from being compared.
                let (plan, mut always) = names.add(rows.plan.clone(), vec![lit(true)])?;
                unknown.push(search(plan, [could_match, vec![null_operand.eq(always.remove(0))]].concat()));
            }
        }
        Ok(Searches { matching, unknown })
    }

    /// An inequality holds for some value only if it holds for the least or the greatest. They are found by sorting,
    /// which places NaN where comparisons do.
    fn with_extremes(&self, rows: &Decorrelated, names: &mut HelperNames) -> Result<(LogicalPlan, Option<Expr>)> {
        let value = &rows.values[0];
        let directions: &[bool] = match self.operator {
            Operator::Gt | Operator::GtEq => &[true],
            Operator::Lt | Operator::LtEq => &[false],
            _ => &[true, false],
        };
        let extremes: Vec<_> = directions.iter().map(|_| names.next()).collect();
        let aggregates = directions.iter().zip(&extremes).map(|(ascending, name)| {
            first_value(value.clone(), vec![value.clone().sort(*ascending, false)]).alias(name)
        });
        let plan = LogicalPlanBuilder::from(rows.plan.clone()).aggregate(rows.keys.clone(), aggregates)?.build()?;
        Ok((plan, extremes.iter().flat_map(|name| self.with_row(&[ident(name)])).reduce(Expr::or)))
    }
}

/// The test that one of `values` is null, unless none can be.
fn any_null(values: &[Expr], plan: &LogicalPlan) -> Result<Option<Expr>> {
    let mut tests = Vec::new();
    for value in values {
        if value.nullable(plan.schema())? {
            tests.push(value.clone().is_null());
        }
    }
    Ok(tests.into_iter().reduce(Expr::or))
}

/// `plan` without the last steps that make no difference to a search.
fn essential(plan: &LogicalPlan, is_exists: bool) -> &LogicalPlan {
    let input = match plan {
        LogicalPlan::Distinct(Distinct::All(input)) => input,
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => &sort.input,
        LogicalPlan::Projection(projection) if is_exists => &projection.input,
        LogicalPlan::Limit(limit)
            if is_exists
                && matches!(limit.get_skip_type(), Ok(SkipType::Literal(0)))
                && matches!(limit.get_fetch_type(), Ok(FetchType::Literal(None | Some(1..)))) =>
        {
            &limit.input
        }
        _ => return plan,
    };
    essential(input, is_exists)
}
