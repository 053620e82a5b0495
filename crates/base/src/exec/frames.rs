//! Operations on frames that several layers need.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Column, NullEquality, ScalarValue};
use datafusion::datasource::empty::EmptyTable;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::{DataFrame, Expr, JoinType, SessionContext, ident, lit};
use kindling_core::words::unknown;

use crate::error::{ErrorKind, Result};
use crate::hidden::{internal, is_internal};

/// A frame with columns and no rows.
pub fn empty(session: &SessionContext, schema: SchemaRef) -> Result<DataFrame> {
    Ok(session.read_table(Arc::new(EmptyTable::new(schema)))?)
}

/// A frame with columns and no rows, under a name that shows in its plan.
pub fn stand_in(session: &SessionContext, name: &str, schema: SchemaRef) -> Result<DataFrame> {
    let table = datafusion::datasource::provider_as_source(Arc::new(EmptyTable::new(schema)));
    let scan = LogicalPlanBuilder::scan(datafusion::common::TableReference::bare(name), table, None)?;
    Ok(DataFrame::new(session.state(), scan.build()?))
}

pub fn idents(names: &[String]) -> Vec<Expr> {
    names.iter().map(ident).collect()
}

/// Each column of `frame`, whatever characters are in its name.
pub fn columns(frame: &DataFrame) -> Vec<Expr> {
    frame.schema().columns().into_iter().map(Expr::Column).collect()
}

pub fn has(frame: &DataFrame, name: &str) -> bool {
    frame.schema().has_column_with_unqualified_name(name)
}

/// The type of the column `name`, or an error that lists the columns there are.
pub fn type_of<'a>(frame: &'a DataFrame, name: &str) -> Result<&'a DataType> {
    let fields = frame.schema().fields();
    let found = fields.find(name).map(|(_, field)| field.data_type());
    found.ok_or_else(|| {
        ErrorKind::Plan.error(unknown(
            "column",
            name,
            fields.iter().map(|f| f.name()).filter(|name| !is_internal(name)),
        ))
    })
}

pub fn null_of(ty: &DataType) -> Result<Expr> {
    Ok(lit(ScalarValue::try_from(ty)?))
}

/// Projects `exprs` as they are. `DataFrame::select` would look for windows among them.
pub fn project(frame: DataFrame, exprs: Vec<Expr>) -> Result<DataFrame> {
    rebuild(frame, |plan| plan.project(exprs))
}

pub fn rebuild(
    frame: DataFrame,
    step: impl FnOnce(LogicalPlanBuilder) -> datafusion::common::Result<LogicalPlanBuilder>,
) -> Result<DataFrame> {
    let (state, plan) = frame.into_parts();
    Ok(DataFrame::new(state, step(LogicalPlanBuilder::new(plan))?.build()?))
}

/// Keeps the columns whose names pass `keep`.
pub fn retain(frame: DataFrame, keep: impl Fn(&str) -> bool) -> Result<DataFrame> {
    let all = frame.schema().columns();
    if all.iter().all(|column| keep(&column.name)) {
        return Ok(frame);
    }
    project(frame, all.into_iter().filter(|column| keep(&column.name)).map(Expr::Column).collect())
}

/// Adds columns at the end, in place of any of the same name.
pub fn with_columns(frame: DataFrame, added: Vec<(String, Expr)>) -> Result<DataFrame> {
    let kept = frame.schema().columns().into_iter().filter(|column| added.iter().all(|(name, _)| *name != column.name));
    let mut exprs: Vec<Expr> = kept.map(Expr::Column).collect();
    exprs.extend(added.into_iter().map(|(name, expr)| expr.alias(name)));
    project(frame, exprs)
}

/// The rows of all `frames`, which have the same columns.
pub fn union(frames: impl IntoIterator<Item = DataFrame>) -> Result<Option<DataFrame>> {
    let mut frames: Vec<_> = frames.into_iter().collect();
    // Pairing them up keeps the plan shallow, however many there are.
    while frames.len() > 1 {
        let mut rest = std::mem::take(&mut frames).into_iter();
        while let Some(first) = rest.next() {
            frames.push(match rest.next() {
                Some(second) => first.union(second)?,
                None => first,
            });
        }
    }
    Ok(frames.pop())
}

/// The name that the column `name` of the other side has in the filter of [`semi_or_anti_join`].
pub fn right_column_name(name: &str) -> String {
    internal(format_args!("other_{name}"))
}

/// The rows of `frame` that have (`LeftSemi`) or lack (`LeftAnti`) a row in `with` that agrees on
/// `keys` and passes `filter`. Nulls agree.
pub fn semi_or_anti_join(
    frame: DataFrame,
    join_type: JoinType,
    with: DataFrame,
    keys: &[String],
    filter: Option<Expr>,
) -> Result<DataFrame> {
    let renamed = with.schema().columns().into_iter().map(|column| {
        let name = right_column_name(&column.name);
        Expr::Column(column).alias(name)
    });
    let with = project(with.clone(), renamed.collect())?.into_unoptimized_plan();
    let left: Vec<_> = keys.iter().map(Column::new_unqualified).collect();
    let right: Vec<_> = keys.iter().map(|key| Column::new_unqualified(right_column_name(key))).collect();
    rebuild(frame, |plan| plan.join_detailed(with, join_type, (left, right), filter, NullEquality::NullEqualsNull))
}

pub async fn first_row(frame: DataFrame) -> Result<Option<RecordBatch>> {
    let batches = frame.limit(0, Some(1))?.collect().await?;
    Ok(batches.into_iter().find(|batch| batch.num_rows() > 0))
}

/// The value of one aggregate over all of `frame`.
pub async fn total(frame: DataFrame, aggregate: Expr) -> Result<ScalarValue> {
    match first_row(frame.aggregate(Vec::new(), vec![aggregate])?).await? {
        Some(row) => Ok(ScalarValue::try_from_array(row.column(0), 0)?),
        None => Ok(ScalarValue::Null),
    }
}
