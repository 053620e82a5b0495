//! Rows above a column's high-water mark, for a source that is rewritten each time.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, UInt16Array};
use datafusion::arrow::datatypes::{DataType, Int64Type, UInt16Type};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::{Function, frames, kernel};
use kindling_base::types;
use kindling_core::words::counted;
use kindling_databases::Survey;
use kindling_formats::fault::UNREADABLE;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::{Batch, IncrementalInput};
use crate::commit::manifest::{BucketCounts, Mark, Position};
use crate::judge::verdict::Finding;
use crate::read::Contents;

const BUCKETS: u16 = 4096;
/// Rows below the mark are counted by hash bucket, so a deleted row can mask a late row in the same bucket. With this
/// many rows deleted, one late row in a hundred is masked, and with more the pipe warns.
const MAX_UNREPORTED_REMOVALS: u64 = 40;

/// What the next mark is worked out from, if the batch is committed.
pub(super) struct Next {
    whole: DataFrame,
    column: String,
    old: Option<Mark>,
    files: BTreeSet<String>,
    /// What a database has counted by the old mark.
    survey: Option<Survey>,
}

pub(super) async fn batch(input: &IncrementalInput<'_>, column: &str, old: Option<&Mark>) -> Result<Option<Batch>> {
    let previous = input.output.last.as_ref().and_then(|last| last.fingerprint.inputs.get(input.entity.id.as_str()));
    if let (Some(_), Some(previous)) = (old, previous)
        && previous.has_rows_of(&input.contents).await?
    {
        return Ok(None);
    }
    let mut files = match input.cursor().map(|cursor| &cursor.position) {
        Some(Position::Mark(mark)) => mark.files.clone(),
        Some(Position::Files(_) | Position::Version { .. } | Position::Source { .. }) | None => BTreeSet::new(),
    };
    if let Contents::Files(present) = &input.contents {
        super::files::guard_refresh(input, files.iter(), present)?;
        files.retain(|_| !input.refresh);
        files.extend(present.iter().map(|file| file.key.clone()));
    }
    let whole = input.whole().await?;
    let mut next =
        Box::new(Next { whole: whole.clone(), column: column.to_owned(), old: old.cloned(), files, survey: None });
    let Some(old) = old else {
        to_read(input, &whole, column, None)?;
        return Ok(Some(Batch::new(whole, true, super::Next::Mark(next))));
    };
    let reread_filter = to_read(input, &whole, column, old.value.as_deref())?;
    next.survey = survey(input, column, &reread_filter).await?;
    if next.survey.as_ref().is_some_and(|now| Some(&now.digest) == old.digest.as_ref() && now.unread == old.unread) {
        return Ok(None);
    }
    // A database compares the column itself, whatever is wrong with the row.
    let picked = if frames::has(&whole, UNREADABLE) && next.survey.is_none() {
        reread_filter.clone().or(ident(UNREADABLE).is_not_null())
    } else {
        reread_filter.clone()
    };
    Ok(Some(Batch {
        reread_filter: Some(reread_filter),
        ..Batch::new(whole.filter(picked)?, false, super::Next::Mark(next))
    }))
}

/// Has the input count the rows that pass and fail `to_read` by itself, if it is a database.
async fn survey(input: &IncrementalInput<'_>, column: &str, to_read: &Expr) -> Result<Option<Survey>> {
    let Contents::Database(database) = &input.contents else { return Ok(None) };
    let survey = kindling_databases::survey(input.entity, database.snapshot().await?, column, to_read, BUCKETS).await;
    survey.map(Some).map_err(|error| error.in_entity(&input.entity.id))
}

/// Picks the rows that a run reads when the mark is at `mark`.
pub(super) fn to_read(
    input: &IncrementalInput<'_>,
    rows: &DataFrame,
    column: &str,
    mark: Option<&str>,
) -> Result<Expr> {
    let ty = frames::type_of(rows, column).map_err(|error| error.in_entity(&input.entity.id))?;
    let lookback = input.incremental.lookback;
    if ty.is_nested() || (lookback.is_some() && !ty.is_temporal()) {
        let needs =
            if lookback.is_some() { "a `lookback` needs dates or timestamps" } else { "a mark needs single values" };
        let problem = format!("`{column}` is {}, but {needs}", types::type_name(ty));
        return Err(ErrorKind::Plan.error(problem).in_entity(&input.entity.id));
    }
    let Some(mark) = mark else { return Ok(ident(column).is_not_null()) };
    let mark = parse(mark, ty)?;
    Ok(match (lookback, mark.cast_to(&types::timestamp())) {
        (Some(lookback), Ok(ScalarValue::TimestampMicrosecond(Some(micros), zone))) => {
            let floor =
                ScalarValue::TimestampMicrosecond(Some(micros.saturating_sub(lookback.as_micros() as i64)), zone);
            ident(column).gt_eq(cast(lit(floor), ty.clone()))
        }
        // Reading a row again is harmless only where its key finds the stored one.
        _ if input.write.is_keyed() => ident(column).gt_eq(lit(mark)),
        _ => ident(column).gt(lit(mark)),
    })
}

fn parse(mark: &str, ty: &DataType) -> Result<ScalarValue> {
    let parsed = ScalarValue::try_from_string(mark.to_owned(), ty);
    parsed.map_err(|_| {
        ErrorKind::Refused.error(format!(
            "the mark `{mark}` is no {}, which its column now is; {}",
            types::type_name(ty),
            super::REBUILD
        ))
    })
}

impl Next {
    pub(super) async fn position(
        &self,
        input: &IncrementalInput<'_>,
        passed: Option<ScalarValue>,
    ) -> Result<(Position, Option<Finding>)> {
        let column = &self.column;
        let ty = frames::type_of(&self.whole, &self.column)?;
        let old = self.old.as_ref().and_then(|old| old.value.clone());
        let rises = |passed: &ScalarValue| old.as_ref().is_none_or(|old| parse(old, ty).is_ok_and(|old| *passed > old));
        let value = match passed.filter(rises) {
            Some(passed) => passed.cast_to(&DataType::Utf8)?.try_as_str().flatten().map(str::to_owned),
            None => old.clone(),
        };
        let mut digest = None;
        let (skipped, unread, total) =
            match survey(input, column, &to_read(input, &self.whole, column, value.as_deref())?).await? {
                Some(new) => {
                    digest = Some(new.digest);
                    (self.survey.as_ref().map(|old| old.unread.clone()).unwrap_or_default(), new.unread, new.rows)
                }
                None => self.count_unread(input, old.as_deref(), value.as_deref()).await?,
            };
        let finding = self.old.as_ref().and_then(|previous| {
            let late = excess_rows(&skipped, &previous.unread);
            let removed = excess_rows(&previous.unread, &skipped);
            let mark = old.unwrap_or_default();
            let what = match (late, removed) {
                (0, ..=MAX_UNREPORTED_REMOVALS) => return None,
                (0, _) => "so many rows were updated or removed that others may have turned up unseen".into(),
                _ => format!("{} turned up", counted(late, "row")),
            };
            let message = format!(
                "{what} behind the mark {mark}, or with a null there, where nothing is read; \
                 `--full-refresh` reads them, and a `lookback` on a merge catches late rows"
            );
            Some(Finding::warning(&format!("late({column})"), &input.entity.id, (total, late), message))
        });
        Ok((Position::Mark(Mark { column: column.clone(), value, unread, files: self.files.clone(), digest }), finding))
    }

    /// Counts the rows that this run did not read, those that the next will not, and all of them.
    async fn count_unread(
        &self,
        input: &IncrementalInput<'_>,
        old: Option<&str>,
        new: Option<&str>,
    ) -> Result<(BucketCounts, BucketCounts, u64)> {
        let mut rows = self.whole.clone();
        if frames::has(&rows, UNREADABLE) {
            rows = rows.filter(ident(UNREADABLE).is_null())?;
        }
        let read = |mark| to_read(input, &rows, &self.column, mark);
        let bucket = kernel("bucket".into(), DataType::UInt16, vec![ident(&self.column)], Bucket);
        let groups = vec![bucket.alias("bucket"), read(old)?.alias("old"), read(new)?.alias("new")];
        let groups = frames::project(rows, groups)?
            .aggregate(["bucket", "old", "new"].map(ident).to_vec(), vec![count(lit(1))])?;
        let mut counts = [BucketCounts::new(), BucketCounts::new()];
        let mut total = 0;
        for batch in groups.collect().await? {
            let buckets = batch.column(0).as_primitive::<UInt16Type>();
            let rows = batch.column(3).as_primitive::<Int64Type>();
            total += rows.values().iter().sum::<i64>() as u64;
            for (by_bucket, read) in counts.iter_mut().zip(&batch.columns()[1..]) {
                for (group, _) in read.as_boolean().iter().enumerate().filter(|(_, read)| *read != Some(true)) {
                    *by_bucket.entry(buckets.value(group)).or_default() += rows.value(group) as u64;
                }
            }
        }
        let [skipped, unread] = counts;
        Ok((skipped, unread, total))
    }
}

/// The bucket of a [`BucketCounts`] that a value falls into.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Bucket;

impl Function for Bucket {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let values = ArrayFormatter::try_new(&arrays[0], &FormatOptions::new())?;
        let bucket = |row| Ok(XxHash3_128::oneshot(values.value(row).try_to_string()?.as_bytes()) as u16 % BUCKETS);
        Ok(Arc::new(UInt16Array::from((0..arrays[0].len()).map(bucket).collect::<Result<Vec<_>>>()?)))
    }
}

/// The rows of `these` that cannot be among `those`.
fn excess_rows(these: &BucketCounts, those: &BucketCounts) -> u64 {
    these.iter().map(|(bucket, rows)| rows.saturating_sub(those.get(bucket).copied().unwrap_or(0))).sum()
}
