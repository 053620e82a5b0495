//! Finds the stored files that hold any of some keys, reading as few as it can.

use std::collections::HashSet;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, make_comparator};
use datafusion::arrow::compute::{SortOptions, sort};
use datafusion::prelude::{DataFrame, JoinType, ident};
use deltalake::kernel::Add;
use futures::TryStreamExt;

use super::Stage;
use crate::delta::scan::PATH;
use crate::delta::stats::Stats;
use crate::engine::frames;
use crate::error::Result;

/// The files of `base` with a row that agrees on `columns` with one of `keys`.
pub(super) async fn holding(stage: &Stage, base: &[Add], keys: DataFrame, columns: &[String]) -> Result<Vec<Add>> {
    let keys = frames::project(keys, frames::idents(columns))?;
    let mut files = may_hold(stage, base, keys.clone(), columns).await?;
    if files.is_empty() {
        return Ok(files);
    }
    let rows = stage.table.scan_with_paths(&stage.session, &stage.layout, files.clone()).await?;
    let paths = frames::project(frames::matching(rows, JoinType::LeftSemi, keys, columns, None)?, vec![ident(PATH)])?;
    let paths = paths.distinct()?.collect().await?;
    let paths: HashSet<_> = paths.iter().flat_map(|batch| batch.column(0).as_string_view().iter().flatten()).collect();
    files.retain(|file| paths.contains(file.path.as_str()));
    Ok(files)
}

/// The files whose statistics do not rule the keys out. A file with none may hold anything.
async fn may_hold(stage: &Stage, base: &[Add], keys: DataFrame, columns: &[String]) -> Result<Vec<Add>> {
    if base.is_empty() {
        return Ok(Vec::new());
    }
    let stats = Stats::new(&stage.layout, base);
    let bounds: Vec<_> =
        columns.iter().map(|column| stats.bounds(column, false).zip(stats.bounds(column, true))).collect();
    let mut ruled_out: Vec<usize> = (0..base.len()).collect();
    let mut batches = keys.execute_stream().await?;
    while !ruled_out.is_empty()
        && let Some(batch) = batches.try_next().await?
    {
        let mut possible = ruled_out.clone();
        for (values, bounds) in batch.columns().iter().zip(&bounds) {
            if let Some((lower, upper)) = bounds.as_ref().filter(|_| values.null_count() == 0) {
                retain_overlapping(&mut possible, values, lower, upper)?;
            }
        }
        ruled_out.retain(|file| possible.binary_search(file).is_err());
    }
    Ok(base
        .iter()
        .enumerate()
        .filter(|(at, _)| ruled_out.binary_search(at).is_err())
        .map(|(_, file)| file.clone())
        .collect())
}

fn retain_overlapping(files: &mut Vec<usize>, values: &ArrayRef, lower: &ArrayRef, upper: &ArrayRef) -> Result<()> {
    let sorted = sort(values, None)?;
    let to_lower = make_comparator(&sorted, lower, SortOptions::default())?;
    let to_upper = make_comparator(&sorted, upper, SortOptions::default())?;
    let rows: Vec<usize> = (0..sorted.len()).collect();
    files.retain(|&file| {
        let first = rows.partition_point(|&row| lower.is_valid(file) && to_lower(row, file).is_lt());
        first < rows.len() && (upper.is_null(file) || to_upper(first, file).is_le())
    });
    Ok(())
}

/// The files of `base` that hold a key of `new` or a stale one.
pub(super) async fn by_write(stage: &Stage, new: &DataFrame, how: &super::Reconcile<'_>) -> Result<Vec<Add>> {
    let mut files = holding(stage, how.base, new.clone(), &how.entity.merge_columns).await?;
    if let Some(stale) = &how.stale {
        let found: HashSet<_> = files.iter().map(|file| file.path.clone()).collect();
        let others: Vec<_> = how.base.iter().filter(|file| !found.contains(&file.path)).cloned().collect();
        files.extend(holding(stage, &others, stale.keys.clone(), &stale.columns).await?);
    }
    Ok(files)
}
