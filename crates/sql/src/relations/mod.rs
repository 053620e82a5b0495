//! The forms of `FROM`, `SELECT` and set operations that DataFusion lacks or gets wrong.

mod aliases;
mod asof;
mod clauses;

mod pivot;
mod set_operations;
mod table_functions;
#[cfg(test)]
mod tests;
mod unnest;
mod using;

pub(crate) use self::using::replace_natural_in_wildcards;
use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    aliases::register(dialect);
    asof::register(dialect);
    clauses::register(dialect);
    pivot::register(dialect);
    set_operations::register(dialect);
    table_functions::register(dialect);
    unnest::register(dialect);
    using::register(dialect);
}
