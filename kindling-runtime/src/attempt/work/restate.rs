//! The work of `--restate`: the output's rows that match a condition, from whole inputs.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::prelude::{DataFrame, Expr};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::types;

use super::{PlannedWrite, Progress, QuarantineChange, StoredRows};
use crate::attempt::Attempt;
use crate::attempt::prepared_commit::Rejudged;
use crate::commit::Output;
use crate::engine::sql;
use crate::incremental::{IncrementalInput, restate};
use crate::judge::Extent;
use crate::judge::node::without_counting;
use crate::plan::fingerprint::PipeFingerprint;
use crate::plan::input_rules::NewRows;
use crate::plan::{compose, preflight};
use crate::write::{Coverage, Stage, SupersededKeys};

pub(super) async fn find(
    attempt: &mut Attempt<'_>,
    output: &Output,
    input: Option<&IncrementalInput<'_>>,
    condition: &str,
) -> Result<PlannedWrite> {
    let session = &attempt.reader.scope.session.clone();
    let (Some(last), Some(stored)) = (&output.last, output.table.frame(session).await?) else {
        return Err(
            ErrorKind::Refused.error("its table does not exist yet, so there is nothing to restate; run it first")
        );
    };
    check_restatable(attempt)?;
    let columns = frames::empty(session, stored.schema().inner().clone())?;
    let matches = unqualified(&columns, condition)?;
    let key = Stage::unique_columns(attempt.entity, attempt.write);
    attempt.begin();
    // These are no new delivery, so bounds on the size of one do not apply.
    attempt.reader.is_delivery = false;

    let mut quarantine = QuarantineChange { rereads_rows: true, ..QuarantineChange::default() };
    let mut progress = Progress::Whole;
    let mut new = None;
    if let Some(input) = input {
        let (batch, ahead) = restate::batch(input, attempt.run.options.force).await?;
        let mut rows = batch.rows.clone();
        if attempt.write.appends() {
            rows = narrow_input(attempt, input, rows, &matches, &mut quarantine).await?;
        }
        new = Some(NewRows { rows, extent: Extent::New(Some(input.newest())), watermark: None });
        progress = Progress::Restated(Box::new(batch), ahead);
    }
    let result = compose::pipe_result(&attempt.reader, attempt.pipe, &mut attempt.cx, new).await?;
    let current = PipeFingerprint::of(&attempt.reader, attempt.pipe, &result).await?.fingerprint;
    let mut fingerprint = last.fingerprint.clone();
    // Where a part is made from other code or inputs than the rest, the next run of a whole pipe must not trust either.
    if input.is_none() && current != fingerprint {
        fingerprint.code.clear();
    } else if let Some(followed) = &last.followed {
        progress = Progress::Followed(followed.files.clone(), None);
    }

    let matching = result.clone().filter(unqualified(&result, condition)?)?;
    let stored = stored.filter(matches.clone())?;
    let own = attempt.entity.id.parameter();
    let (rows, stale) = if key.is_empty() {
        let columns: Vec<_> = matches.column_refs().into_iter().map(|column| column.name.clone()).collect();
        if columns.is_empty() {
            return Err(ErrorKind::Usage
                .error(format!("`{condition}` names no column; to compute every row again, use `--full-refresh`")));
        }
        quarantine.rejudged.insert(own, Rejudged::AllBut(matches.is_not_true()));
        (matching, SupersededKeys::of(stored, columns, session).await?)
    } else {
        // A key is restated whole, since its row may have moved into the condition or out of it.
        let stored = frames::project(stored, frames::idents(&key))?;
        let matching = DataFrame::new(session.state(), without_counting(matching.into_unoptimized_plan())?);
        let keys = types::arrange(matching, stored.schema().fields())?.union(stored)?;
        let stale = SupersededKeys::of(keys, key, session).await?;
        quarantine.rejudged.insert(own, Rejudged::Keys(stale.clone()));
        (stale.select(result).await?, stale)
    };
    // Only a whole snapshot can be held against the limit of `delete_missing`, so the next run deletes.
    let deletes = attempt.pipe.delete_missing.is_none();
    Ok(PlannedWrite {
        coverage: if deletes { Coverage::StaleKeys } else { Coverage::Batch },
        stale: deletes.then_some(stale),
        stored_rows: StoredRows::Kept,
        quarantine,
        progress,
        ..PlannedWrite::new(attempt, rows, fingerprint)
    })
}

fn check_restatable(attempt: &Attempt<'_>) -> Result<()> {
    let problem = if attempt.write.keeps_versions() {
        "keeps history, whose earlier versions no input can give again, so it cannot be restated"
    } else if attempt.entity.sink.is_some() {
        "is a sink, which has no stored rows to restate"
    } else if attempt.entity.full_refresh == Some(false) && !attempt.run.options.force {
        "holds what cannot be rebuilt (`full_refresh = false`); to restate some of it anyway, add `--force`"
    } else {
        return Ok(());
    };
    Err(ErrorKind::Refused.error(format!("`{}` {problem}", attempt.entity.id)))
}

/// `condition` over the columns of `rows`, by their names alone.
fn unqualified(rows: &DataFrame, condition: &str) -> Result<Expr> {
    let expr = sql::expression(rows, condition).map_err(|error| error.within("`--restate`"))?;
    if expr.get_type(rows.schema())? != DataType::Boolean {
        return Err(ErrorKind::Usage.error(format!("`{condition}` is not true or false; compare it with a value")));
    }
    Ok(unnormalize_col(expr))
}

/// The input's `rows` that give the matching ones, where the plan tells. Their quarantined copies are then closed, so
/// that a replay cannot add a row a second time.
async fn narrow_input(
    attempt: &Attempt<'_>,
    input: &IncrementalInput<'_>,
    rows: DataFrame,
    matches: &Expr,
    quarantine: &mut QuarantineChange,
) -> Result<DataFrame> {
    let name = input.entity.id.parameter();
    let Some(open) = input.output.quarantine().open_rows(&input.sources.session, &name).await? else { return Ok(rows) };
    let (_, result) = preflight::rehearse(&attempt.reader, attempt.pipe, input).await?;
    if let Some(matches) = restate::over_input(matches, &result) {
        quarantine.rejudged.insert(name, Rejudged::AllBut(matches.clone().is_not_true()));
        return Ok(rows.filter(matches)?);
    }
    if frames::first_row(open).await?.is_some() {
        attempt.reader.scope.warnings.warn(format!(
            "quarantined rows of `{}` stay open even if they now pass and are restated, and a replay would add them again",
            input.entity.id
        ));
    }
    Ok(rows)
}
