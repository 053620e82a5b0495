//! Subqueries become joins here, and not in DataFusion's optimizer.
//!
//! Its joins lose the third value of `IN`, and it moves a correlated filter above windows and totals, which changes
//! their rows. Only a scalar subquery that reads no outer column is left to it.

mod comparison;
mod correlation;
mod decorrelate;
mod in_list;
mod inline;
mod lateral;
mod placement;
mod scalar;
#[cfg(test)]
mod tests;
mod tuples;

use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    tuples::register(dialect);
    in_list::register(dialect);
    scalar::register(dialect);
    dialect.plan_rewrites.extend([lateral::rewrite, placement::rewrite]);
}
