//! Rows above a column's high-water mark, for a source that is rewritten each time.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::array::{ArrayRef, UInt16Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::datatypes::{Int64Type, UInt16Type};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};
use kindling_core::words::counted;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::{Batch, Intake};
use crate::commit::manifest::{Census, Mark, Position};
use crate::engine::frames;
use crate::engine::{Function, kernel};
use crate::error::{Kind, Result};
use crate::rules::verdict::Finding;
use crate::source::Contents;
use crate::source::fault::UNREADABLE;
use crate::types;

const BUCKETS: u16 = 4096;
/// With this many rows gone from behind the mark, one in a hundred that turn up there is hidden.
const FEW_ENOUGH_TO_TELL: u64 = 40;

pub(super) struct Next {
    whole: DataFrame,
    column: String,
    old: Option<Mark>,
    files: BTreeSet<String>,
}

pub(super) async fn batch(intake: &Intake<'_>, column: &str, old: Option<&Mark>) -> Result<Option<Batch>> {
    let then = intake.output.last.as_ref().and_then(|last| last.fingerprint.inputs.get(intake.entity.id.as_str()));
    if let (Some(_), Some(then)) = (old, then)
        && intake.contents.is_as(then).await?
    {
        return Ok(None);
    }
    let mut files = match intake.cursor().map(|cursor| &cursor.position) {
        Some(Position::Mark(mark)) => mark.files.clone(),
        _ => BTreeSet::new(),
    };
    if let Contents::Files(present) = &intake.contents {
        super::files::guard_refresh(intake, files.iter(), present)?;
        files.retain(|_| !intake.refresh);
        files.extend(present.iter().map(|file| file.key.clone()));
    }
    let whole = intake.whole().await?;
    let next =
        super::Next::Mark(Box::new(Next { whole: whole.clone(), column: column.to_owned(), old: old.cloned(), files }));
    let Some(old) = old else {
        to_read(intake, &whole, column, None)?;
        return Ok(Some(Batch::new(whole, true, next)));
    };
    let again = to_read(intake, &whole, column, old.value.as_deref())?;
    let picked =
        if frames::has(&whole, UNREADABLE) { again.clone().or(ident(UNREADABLE).is_not_null()) } else { again.clone() };
    Ok(Some(Batch { again: Some(again), ..Batch::new(whole.filter(picked)?, false, next) }))
}

/// Picks the rows that a run reads when the mark is at `mark`.
pub(super) fn to_read(intake: &Intake<'_>, rows: &DataFrame, column: &str, mark: Option<&str>) -> Result<Expr> {
    let ty = frames::type_of(rows, column).map_err(|error| error.within(&intake.entity.id))?;
    let lookback = intake.incremental.lookback;
    if ty.is_nested() || (lookback.is_some() && !ty.is_temporal()) {
        let needs =
            if lookback.is_some() { "a `lookback` needs dates or timestamps" } else { "a mark needs single values" };
        return Err(Kind::Plan.error(format!(
            "{}: `{column}` is {}, but {needs}",
            intake.entity.id,
            types::spelled(ty)
        )));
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
        _ if intake.write.is_keyed() => ident(column).gt_eq(lit(mark)),
        _ => ident(column).gt(lit(mark)),
    })
}

fn parse(mark: &str, ty: &DataType) -> Result<ScalarValue> {
    let parsed = ScalarValue::try_from_string(mark.to_owned(), ty);
    parsed.map_err(|_| {
        Kind::Refused.error(format!(
            "the mark `{mark}` is no {}, which its column now is; {}",
            types::spelled(ty),
            super::REBUILD
        ))
    })
}

impl Next {
    pub(super) async fn position(
        &self,
        intake: &Intake<'_>,
        passed: Option<ScalarValue>,
    ) -> Result<(Position, Option<Finding>)> {
        let (column, ty) = (&self.column, frames::type_of(&self.whole, &self.column)?);
        let old = self.old.as_ref().and_then(|old| old.value.clone());
        let rises = |passed: &ScalarValue| old.as_ref().is_none_or(|old| parse(old, ty).is_ok_and(|old| *passed > old));
        let value = match passed.filter(rises) {
            Some(passed) => passed.cast_to(&DataType::Utf8)?.try_as_str().flatten().map(str::to_owned),
            None => old.clone(),
        };
        let (skipped, unread, total) = self.census(intake, old.as_deref(), value.as_deref()).await?;
        let finding = self.old.as_ref().and_then(|then| {
            let (late, left, mark) =
                (surplus(&skipped, &then.unread), surplus(&then.unread, &skipped), old.unwrap_or_default());
            let what = match (late, left) {
                (0, ..=FEW_ENOUGH_TO_TELL) => return None,
                (0, _) => "so many rows were updated or removed that others may have turned up unseen".into(),
                _ => format!("{} turned up", counted(late, "row")),
            };
            let message = format!(
                "{what} behind the mark {mark}, or with a null there, where nothing is read; \
                 `--full-refresh` reads them, and a `lookback` on a merge catches late rows"
            );
            Some(Finding::warning(&format!("late({column})"), &intake.entity.id, (total, late), message))
        });
        Ok((Position::Mark(Mark { column: column.clone(), value, unread, files: self.files.clone() }), finding))
    }

    /// Counts the rows that this run did not read, those that the next will not, and all of them.
    async fn census(&self, intake: &Intake<'_>, old: Option<&str>, new: Option<&str>) -> Result<(Census, Census, u64)> {
        let mut rows = self.whole.clone();
        if frames::has(&rows, UNREADABLE) {
            rows = rows.filter(ident(UNREADABLE).is_null())?;
        }
        let read = |mark| to_read(intake, &rows, &self.column, mark);
        let bucket = kernel("bucket".into(), DataType::UInt16, vec![ident(&self.column)], Bucket);
        let groups = vec![bucket.alias("bucket"), read(old)?.alias("old"), read(new)?.alias("new")];
        let groups = frames::project(rows, groups)?
            .aggregate(["bucket", "old", "new"].map(ident).to_vec(), vec![count(lit(1))])?;
        let (mut counts, mut total) = ([Census::new(), Census::new()], 0);
        for batch in groups.collect().await? {
            let (buckets, rows) =
                (batch.column(0).as_primitive::<UInt16Type>(), batch.column(3).as_primitive::<Int64Type>());
            total += rows.values().iter().sum::<i64>() as u64;
            for (census, read) in counts.iter_mut().zip(&batch.columns()[1..]) {
                for (group, _) in read.as_boolean().iter().enumerate().filter(|(_, read)| *read != Some(true)) {
                    *census.entry(buckets.value(group)).or_default() += rows.value(group) as u64;
                }
            }
        }
        let [skipped, unread] = counts;
        Ok((skipped, unread, total))
    }
}

/// The bucket of a [`Census`] that a value falls into.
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
fn surplus(these: &Census, those: &Census) -> u64 {
    these.iter().map(|(bucket, rows)| rows.saturating_sub(those.get(bucket).copied().unwrap_or(0))).sum()
}
