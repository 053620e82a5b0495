//! Finds the stored files that hold any of some keys, reading as few as it can.

use std::collections::{BTreeSet, HashSet};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, make_comparator};
use datafusion::arrow::compute::{SortOptions, sort};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::{DataFrame, JoinType, ident};
use deltalake::kernel::Add;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::exec::remote::{self, RemoteTask, TaskEnvironment};
use kindling_base::exec::wire::Values;
use serde::{Deserialize, Serialize};

use super::Stage;
use crate::delta::scan::{self, PATH};
use crate::delta::stats::Stats;

/// The files of `base` with a row that agrees on `columns` with one of `keys`.
pub(super) async fn files_with_keys(
    stage: &Stage,
    base: &[Add],
    keys: DataFrame,
    columns: &[String],
) -> Result<Vec<Add>> {
    let keys = frames::project(keys, frames::idents(columns))?;
    let mut files = may_hold(stage, base, keys.clone(), columns).await?;
    if files.is_empty() {
        return Ok(files);
    }
    let rows = scan::with_paths(&stage.table, &stage.session, &stage.layout, files.clone()).await?;
    let paths =
        frames::project(frames::semi_or_anti_join(rows, JoinType::LeftSemi, keys, columns, None)?, vec![ident(PATH)])?;
    let paths = paths.distinct()?.collect().await?;
    let paths: HashSet<_> = paths.iter().flat_map(|batch| batch.column(0).as_string_view().iter().flatten()).collect();
    files.retain(|file| paths.contains(file.path.as_str()));
    Ok(files)
}

/// The files whose statistics do not rule the keys out. A file with none may hold anything.
pub(super) async fn may_hold(stage: &Stage, base: &[Add], keys: DataFrame, columns: &[String]) -> Result<Vec<Add>> {
    if base.is_empty() {
        return Ok(Vec::new());
    }
    let stats = Stats::new(&stage.layout, base);
    let bound = |column, upper| stats.bounds(column, upper).map(Values);
    let bounds = Bounds {
        files: base.len(),
        columns: columns.iter().map(|column| bound(column, false).zip(bound(column, true))).collect(),
    };
    let possible: BTreeSet<_> = if let Some(remote) = remote::of(&keys)
        && let Some(each) = remote.dispatch::<Vec<usize>>(&keys, bounds.clone()).await?
    {
        each.into_iter().flatten().collect()
    } else {
        bounds.possible(keys.execute_stream().await?).await?
    };
    Ok(possible.into_iter().map(|file| base[file].clone()).collect())
}

/// For each column of a key, its least and greatest value in each of some files.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Bounds {
    files: usize,
    columns: Vec<Option<(Values, Values)>>,
}

impl Bounds {
    /// The positions of the files that may hold one of `keys`.
    async fn possible(&self, mut keys: SendableRecordBatchStream) -> Result<BTreeSet<usize>> {
        let mut ruled_out: Vec<_> = (0..self.files).collect();
        let mut found = BTreeSet::new();
        while !ruled_out.is_empty()
            && let Some(batch) = keys.try_next().await?
        {
            let mut possible = ruled_out.clone();
            for (values, bounds) in batch.columns().iter().zip(&self.columns) {
                if let Some((lower, upper)) = bounds.as_ref().filter(|_| values.null_count() == 0) {
                    retain_overlapping(&mut possible, values, &lower.0, &upper.0)?;
                }
            }
            ruled_out.retain(|file| possible.binary_search(file).is_err());
            found.extend(possible);
        }
        Ok(found)
    }
}

impl RemoteTask for Bounds {
    fn run(&self, keys: SendableRecordBatchStream, _: TaskEnvironment) -> BoxFuture<'_, Result<String>> {
        Box::pin(async { Ok(serde_json::to_string(&self.possible(keys).await?)?) })
    }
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

/// The files of `base` that hold a key of `new`, a stale one or a deleted one.
pub(super) async fn files_with_new_or_stale_keys(
    stage: &Stage,
    new: &DataFrame,
    context: &super::WriteContext<'_>,
) -> Result<Vec<Add>> {
    let mut files: Vec<Add> = Vec::new();
    for (keys, columns) in key_sets(new, context) {
        let found: HashSet<_> = files.iter().map(|file| file.path.clone()).collect();
        let others: Vec<_> = context.base.iter().filter(|file| !found.contains(&file.path)).cloned().collect();
        files.extend(files_with_keys(stage, &others, keys, &columns).await?);
    }
    Ok(files)
}

/// The keys of `new`, the stale ones and the deleted ones, each with its columns.
pub(super) fn key_sets(new: &DataFrame, context: &super::WriteContext<'_>) -> Vec<(DataFrame, Vec<String>)> {
    let key = &context.entity.merge_columns;
    let stale = context.stale.iter().map(|stale| (stale.keys.clone(), stale.columns.clone()));
    let deleted = context.deletes.as_ref().map(|deletes| (deletes.new.clone(), key.clone()));
    [(new.clone(), key.clone())].into_iter().chain(stale).chain(deleted).collect()
}
