//! Estimates the share of rows that pass a filter.

use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Operator};
use kindling_base::exec::profile::as_numbers;

use super::estimate::Estimate;

/// The share for a test that nothing is known of.
pub(super) const UNKNOWN: f64 = 0.3;
/// The share for one value of a column whose values cannot be counted, and for a pattern.
const ONE_VALUE: f64 = 0.1;

/// The share of the rows of `input`, whose columns are `schema`, that pass `filter`.
pub(super) fn selectivity(filter: &Expr, input: &Estimate, schema: &DFSchema) -> f64 {
    let mut share = 1.0;
    // Two bounds on one column make one range.
    let mut bounded: Vec<(&Expr, f64)> = Vec::new();
    for test in split_conjunction(filter) {
        match within_bound(test, input, schema) {
            Some((value, own)) => match bounded.iter_mut().find(|(known, _)| *known == value) {
                Some((_, so_far)) => *so_far += own - 1.0,
                None => bounded.push((value, own)),
            },
            None => share *= of_test(test, input, schema),
        }
    }
    bounded.iter().fold(share, |share, (_, own)| share * own.max(0.001))
}

/// What `test` compares with a constant, and the share of its range that passes, if it is a bound on a known range.
fn within_bound<'a>(test: &'a Expr, input: &Estimate, schema: &DFSchema) -> Option<(&'a Expr, f64)> {
    let Expr::BinaryExpr(test) = test else { return None };
    let (least, greatest) = input.domain(&test.left, schema).range.filter(|(least, greatest)| least < greatest)?;
    let bound = as_numbers(&test.right.as_literal()?.to_array().ok()?)?.pop()?.filter(|bound| bound.is_finite())?;
    let below = Some((bound - least) / (greatest - least)).filter(|below| below.is_finite())?.clamp(0.0, 1.0);
    match test.op {
        Operator::Lt | Operator::LtEq => Some((&test.left, below)),
        Operator::Gt | Operator::GtEq => Some((&test.left, 1.0 - below)),
        _ => None,
    }
}

fn of_test(test: &Expr, input: &Estimate, schema: &DFSchema) -> f64 {
    let of = |filter| selectivity(filter, input, schema);
    let one_value = |value: &Expr| {
        let domain = input.domain(value, schema);
        if domain.range.is_some() { 1.0 / domain.size } else { ONE_VALUE }
    };
    let unless = |is_negated: bool, share: f64| if is_negated { (1.0 - share).max(ONE_VALUE) } else { share };
    match test {
        Expr::BinaryExpr(either) if either.op == Operator::Or => (of(&either.left) + of(&either.right)).min(1.0),
        Expr::BinaryExpr(test) if matches!(test.op, Operator::Eq | Operator::NotEq) => {
            unless(test.op == Operator::NotEq, one_value(&test.left))
        }
        Expr::InList(test) => unless(test.negated, (one_value(&test.expr) * test.list.len() as f64).min(1.0)),
        Expr::Like(test) => unless(test.negated, ONE_VALUE),
        Expr::Not(test) => unless(true, of(test)),
        Expr::IsNotNull(_) => 1.0,
        _ => UNKNOWN,
    }
}
