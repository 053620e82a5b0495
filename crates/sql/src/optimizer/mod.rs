//! Keeps the rules of DataFusion's optimizer from the plans whose meaning they would change.

mod duplicate_names;
mod merge_joins;
mod null_safe_joins;
mod whole_groups;
mod wrapped_rule;

use datafusion::execution::SessionStateBuilder;

pub(crate) fn guard(builder: &mut SessionStateBuilder) {
    let logical = builder.optimizer().get_or_insert_default();
    whole_groups::guard_whole_groups(logical);
    null_safe_joins::guard_null_safe_joins(logical);
    let physical = builder.physical_optimizers().get_or_insert_default();
    merge_joins::guard_merge_joins(physical);
    duplicate_names::guard_filter_pushdown(physical);
}
