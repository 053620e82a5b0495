//! Adds up a pipe's batches.

use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Status};
use kindling_core::words::{counted, thousands};

/// A long stream can meet any number of different warnings.
const MOST_WARNINGS: usize = 20;

/// Adds a `later` batch to `total`, which then ends as that one did, unless it had nothing to do.
pub(super) fn add(total: &mut PipeReport, later: PipeReport) {
    if later.status != Status::Unchanged || total.status != Status::Succeeded {
        let recovered = later.status == Status::Unchanged && total.version.is_some();
        (total.status, total.message) = (if recovered { Status::Succeeded } else { later.status }, later.message);
    }
    total.seconds = ((total.seconds + later.seconds) * 1000.0).round() / 1000.0;
    total.rows_written += later.rows_written;
    total.rows_dropped += later.rows_dropped;
    total.rows_quarantined += later.rows_quarantined;
    total.version = later.version.or(total.version);
    total.outline = later.outline.or(total.outline.take());
    for (all, more) in [(&mut total.quarantine, later.quarantine), (&mut total.warnings, later.warnings)] {
        more.into_iter()
            .for_each(|item| all.extend((!all.contains(&item) && all.len() < MOST_WARNINGS).then_some(item)));
    }
    for check in later.checks {
        match total.checks.iter_mut().find(|known| (&known.name, &known.entity) == (&check.name, &check.entity)) {
            Some(known) => add_check(known, check),
            None => total.checks.push(check),
        }
    }
}

fn add_check(total: &mut CheckResult, later: CheckResult) {
    let gravity = |status| {
        [CheckStatus::Skipped, CheckStatus::Passed, CheckStatus::Warning]
            .iter()
            .position(|known| *known == status)
            .unwrap_or(3)
    };
    let (checked, failed) = (total.rows_checked + later.rows_checked, total.rows_failed + later.rows_failed);
    if gravity(later.status) >= gravity(total.status) {
        *total = later;
    }
    (total.rows_checked, total.rows_failed) = (checked, failed);
    // A failure's message stays that of its batch, which is what `max_failed` judged.
    if let Some((_, rest)) = total.message.as_deref().and_then(|message| message.split_once(" failed"))
        && total.status == CheckStatus::Warning
        && failed > 0
    {
        total.message = Some(format!("{} of {} failed{rest}", thousands(failed), counted(checked, "row")));
    }
}
