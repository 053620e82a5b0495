//! Other engines' aggregates. Most are rewritten to DataFusion's own, and keep their `FILTER`, `DISTINCT` and `OVER`.

mod call;
mod ranked;
mod rewrites;

pub(crate) use self::call::AggregateSyntax;
use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    ranked::register(dialect);
    dialect.aggregate_syntax.extend_from_slice(rewrites::AGGREGATES);
}
