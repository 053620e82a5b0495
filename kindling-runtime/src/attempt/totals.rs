//! Adds up a pipe's batches.

use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Status};

/// The most warnings that a total keeps, since a long stream can meet any number of different ones.
const MAX_WARNINGS: usize = 20;

/// Adds a `later` batch to `total`, which then ends as that one did, unless it had nothing to do.
pub(crate) fn add(total: &mut PipeReport, later: PipeReport) {
    if later.status != Status::Unchanged || total.status != Status::Succeeded {
        let recovered = later.status == Status::Unchanged && total.version.is_some();
        total.status = if recovered { Status::Succeeded } else { later.status };
        total.message = later.message;
    }
    total.seconds = ((total.seconds + later.seconds) * 1000.0).round() / 1000.0;
    total.rows_written += later.rows_written;
    total.rows_dropped += later.rows_dropped;
    total.rows_quarantined += later.rows_quarantined;
    total.rows_read += later.rows_read;
    total.rows_deleted += later.rows_deleted;
    if later.strategy.is_some() {
        total.strategy = later.strategy;
        total.strategy_reason = later.strategy_reason;
    }
    total.version = later.version.or(total.version);
    total.lineage = later.lineage.or(total.lineage.take());
    for (all, more) in [(&mut total.quarantine, later.quarantine), (&mut total.warnings, later.warnings)] {
        more.into_iter()
            .for_each(|item| all.extend((!all.contains(&item) && all.len() < MAX_WARNINGS).then_some(item)));
    }
    for check in later.checks {
        match total.checks.iter_mut().find(|known| (&known.name, &known.entity) == (&check.name, &check.entity)) {
            Some(known) => add_check(known, check),
            None => total.checks.push(check),
        }
    }
}

fn add_check(total: &mut CheckResult, later: CheckResult) {
    let checked = total.rows_checked + later.rows_checked;
    let failed = total.rows_failed + later.rows_failed;
    if severity(later.status) >= severity(total.status) {
        *total = later;
    }
    total.rows_checked = checked;
    total.rows_failed = failed;
    // A failure's message stays that of its batch, which is what `max_failed` judged.
    if total.status == CheckStatus::Warning && failed > 0 {
        total.describe_counts();
    }
}

/// Ranks a status. A batch's check replaces the total's unless an earlier batch's ranks higher.
fn severity(status: CheckStatus) -> usize {
    let from_mildest = [CheckStatus::Skipped, CheckStatus::Passed, CheckStatus::Warning];
    from_mildest.iter().position(|known| *known == status).unwrap_or(from_mildest.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(status: Status) -> PipeReport {
        let mut report = PipeReport::default();
        report.status = status;
        report.version = (status == Status::Succeeded).then_some(0);
        report
    }

    fn total(batches: impl IntoIterator<Item = PipeReport>) -> PipeReport {
        let mut batches = batches.into_iter();
        let mut total = batches.next().unwrap();
        batches.for_each(|later| add(&mut total, later));
        total
    }

    /// A batch of ten rows with one check, which `failed` of them failed.
    fn checked(status: CheckStatus, failed: u64) -> PipeReport {
        let mut check = CheckResult::default();
        check.status = status;
        check.rows_checked = 10;
        check.rows_failed = failed;
        check.consequence = Some(", and were dropped".into());
        check.describe_counts();
        let mut report = report(Status::Succeeded);
        report.checks.push(check);
        report
    }

    #[test]
    fn the_last_batch_that_had_work_gives_the_status() {
        use Status::{Failed, Succeeded, Unchanged};
        for (batches, expected) in [
            (vec![Succeeded, Unchanged], Succeeded),
            (vec![Unchanged, Unchanged], Unchanged),
            (vec![Succeeded, Failed], Failed),
            (vec![Failed, Succeeded], Succeeded),
            (vec![Failed, Unchanged], Unchanged),
            (vec![Succeeded, Failed, Unchanged], Succeeded),
        ] {
            assert_eq!(total(batches.iter().copied().map(report)).status, expected, "{batches:?}");
        }
    }

    #[test]
    fn counts_add_up_and_warnings_are_kept_once_up_to_the_limit() {
        let total = total((0..50).map(|batch| {
            let mut report = report(Status::Succeeded);
            report.version = Some(batch);
            report.seconds = 0.1;
            report.rows_written = 3;
            report.rows_dropped = 2;
            report.rows_quarantined = 1;
            report.warnings = vec![format!("warning {}", batch / 2)];
            report
        }));
        assert_eq!([total.rows_written, total.rows_dropped, total.rows_quarantined], [150, 100, 50]);
        assert_eq!(total.version, Some(49));
        assert_eq!(total.seconds, 5.0);
        assert_eq!(total.warnings, (0..MAX_WARNINGS).map(|number| format!("warning {number}")).collect::<Vec<_>>());
    }

    #[test]
    fn a_check_has_its_worst_status_and_the_sum_of_its_counts() {
        use CheckStatus::{Failed, Passed, Warning};
        let warned = total([checked(Warning, 2), checked(Warning, 1), checked(Passed, 0)]).checks;
        assert_eq!(warned.len(), 1);
        assert_eq!(warned[0].status, Warning);
        assert_eq!(warned[0].message.as_deref(), Some("3 of 30 rows failed, and were dropped"));

        let failed = total([checked(Failed, 9), checked(Warning, 1)]).checks;
        assert_eq!(failed[0].status, Failed);
        assert_eq!([failed[0].rows_failed, failed[0].rows_checked], [10, 20]);
        assert_eq!(failed[0].message.as_deref(), Some("9 of 10 rows failed, and were dropped"));
    }
}
