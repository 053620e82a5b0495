//! The references of a subquery to the columns of the rows around it.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};

/// The column of `outer` that `expr` is a reference to. A reference to a query further out has none.
pub(super) fn outer_column<'a>(expr: &'a Expr, outer: &DFSchema) -> Option<&'a Column> {
    match expr {
        Expr::OuterReferenceColumn(_, column) if outer.has_column(column) => Some(column),
        _ => None,
    }
}

pub(super) fn reads_outer(expr: &Expr, outer: &DFSchema) -> bool {
    expr.exists(|part| Ok(outer_column(part, outer).is_some())).unwrap_or(true)
}

/// Each column of `outer` that `plan` refers to.
pub(super) fn outer_columns(plan: &LogicalPlan, outer: &DFSchema) -> Vec<Column> {
    let mut columns = Vec::new();
    for column in plan.all_out_ref_exprs().iter().filter_map(|reference| outer_column(reference, outer)) {
        if !columns.contains(column) {
            columns.push(column.clone());
        }
    }
    columns
}

/// `expr` with each part replaced for which `replacement` gives something.
pub(super) fn replace(expr: Expr, mut replacement: impl FnMut(&Expr) -> Option<Expr>) -> Result<Expr> {
    Ok(expr.transform_up(|part| Ok(replacement(&part).map_or(Transformed::no(part), Transformed::yes)))?.data)
}

/// `expr` for use beside the outer rows, where its references to them are plain columns.
pub(super) fn beside_outer(expr: Expr, outer: &DFSchema) -> Result<Expr> {
    replace(expr, |part| outer_column(part, outer).cloned().map(Expr::Column))
}

/// `expr` with each column of `schema` replaced by the one of `values` at its position.
pub(super) fn with_values(expr: Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    replace(expr, |part| values.get(schema.maybe_index_of_column(part.try_as_col()?)?).cloned())
}
