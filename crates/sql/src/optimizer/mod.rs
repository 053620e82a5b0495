//! Corrections to DataFusion's optimizer, where a plan would otherwise give wrong rows.

mod duplicate_names;
mod merge_joins;
mod negative_zero;
mod null_safe_joins;
mod whole_groups;
mod wrapped_rule;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;

pub(crate) fn guard(builder: &mut SessionStateBuilder) {
    let logical = builder.optimizer().get_or_insert_default();
    whole_groups::guard_whole_groups(logical);
    null_safe_joins::guard_null_safe_joins(logical);
    logical.rules.push(Arc::new(negative_zero::NegativeZero));
    let physical = builder.physical_optimizers().get_or_insert_default();
    merge_joins::guard_merge_joins(physical);
    duplicate_names::guard_filter_pushdown(physical);
}
