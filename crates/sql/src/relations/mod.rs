//! The forms of `FROM`, `SELECT` and set operations that DataFusion lacks or gets wrong.

mod aliases;
mod asof;
mod clauses;
mod duplicate_names;
mod merge_joins;
mod pivot;
mod set_operations;
mod table_functions;
#[cfg(test)]
mod tests;
mod unnest;
mod using;
mod whole_groups;

pub(crate) use self::duplicate_names::guard_filter_pushdown;
pub(crate) use self::merge_joins::guard_merge_joins;
pub(crate) use self::using::replace_natural_in_wildcards;
pub(crate) use self::whole_groups::guard_whole_groups;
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
