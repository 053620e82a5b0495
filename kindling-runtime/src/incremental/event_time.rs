//! Moves the watermark: to the least, over the input's partitions, of the newest time that has passed the rules.
//!
//! One partition may be read far ahead of another, so the newest time of all would make rows late that are in order.

use std::collections::BTreeMap;

use kindling_base::error::Result;
use kindling_core::pipe::Watermark;
use kindling_core::source::Format;

use super::{Batch, IncrementalInput, replay};
use crate::commit::manifest::PartitionTime;
use crate::judge::GateList;
use crate::judge::table::micros;

/// How far a quiet partition may hold the watermark back, beyond the delay, before that is told. In microseconds.
const TOLERATED_SKEW: i64 = 3_600_000_000;

/// A watermark and what it follows from. All times are in microseconds.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct EventTime {
    pub(crate) watermark: Option<i64>,
    pub(crate) partitions: BTreeMap<String, PartitionTime>,
}

/// What a batch has shown of the input's partitions.
struct Observed {
    /// The partitions that may give more rows, and whether each has rows waiting.
    open: BTreeMap<String, bool>,
    /// The newest time among each partition's rows that passed.
    passed: BTreeMap<String, i64>,
    /// Whether older rows may follow, whatever the times so far.
    is_held: bool,
    now: i64,
    /// The time up to which having no rows means that none came. The pipe that fills a table may not have looked yet.
    quiet_until: i64,
}

fn stored(input: &IncrementalInput<'_>) -> EventTime {
    let partitions = input.cursor().filter(|_| !input.refresh).map(|cursor| cursor.partitions.clone());
    EventTime { watermark: input.watermark(), partitions: partitions.unwrap_or_default() }
}

/// The watermark after `batch`, whose rows go through `gates`.
pub(crate) async fn after(input: &IncrementalInput<'_>, batch: &Batch, gates: &GateList) -> Result<EventTime> {
    let Some(options) = &input.incremental.watermark else { return Ok(EventTime::default()) };
    let before = stored(input);
    if !batch.has_looked {
        return Ok(before);
    }
    let mut passed = gates.marks_by_partition().await?;
    let mut open = batch.partitions.clone().filter(|_| input.tells_partitions());
    let mut is_held = input.is_uneven;
    let newest = gates.mark().await?.as_ref().map(micros).transpose()?.flatten();
    // The input has no partitions, or an interceptor has left out the column that tells them.
    if let Some(newest) = newest.filter(|_| passed.is_empty()) {
        passed.insert(String::new(), newest);
        is_held |= is_uneven_after(input, batch);
        open = Some(BTreeMap::from([(String::new(), batch.backlog.more)]));
    }
    let open =
        open.unwrap_or_else(|| before.partitions.keys().map(|name| (name.clone(), batch.backlog.more)).collect());
    let seen = Observed { open, passed, is_held, now: input.now, quiet_until: input.complete_until };
    let time = before.after(options, &seen);
    if let Some(name) = time.laggard(options, &seen) {
        input.sources.warnings.warn(format!(
            "{}: {name} has fallen quiet and holds the watermark back; give the watermark `idle` to go on without it",
            input.entity.id
        ));
    }
    Ok(time)
}

/// Whether the output, after `batch`, has got further in some partitions of its messages than in others.
pub(crate) fn is_uneven_after(input: &IncrementalInput<'_>, batch: &Batch) -> bool {
    match &batch.partitions {
        _ if !batch.has_looked => input.cursor().is_some_and(|cursor| cursor.is_uneven),
        Some(partitions) => {
            partitions.values().any(|is_waiting| *is_waiting) && (partitions.len() > 1 || may_close_partitions(input))
        }
        None => input.is_uneven,
    }
}

/// Whether a partition may have ended ahead of those that are still read.
fn may_close_partitions(input: &IncrementalInput<'_>) -> bool {
    input.entity.source().is_some_and(|source| source.format == Format::Kinesis || source.fetch_options.end.is_some())
}

/// A batch with no rows, for an input that has none, if the watermark moves all the same and rows are held.
pub(crate) async fn idle_batch(input: &IncrementalInput<'_>) -> Result<Option<Batch>> {
    let holds_rows =
        input.incremental.watermark.is_some() && input.output.last.as_ref().is_some_and(|last| last.rows_held() > 0);
    let Some(cursor) = input.cursor().filter(|_| holds_rows && !input.refresh) else { return Ok(None) };
    let none = replay::no_rows(input).await?;
    let batch = Batch { is_empty: true, has_looked: true, ..Batch::at(input.output, &cursor.position, none) };
    let moves = after(input, &batch, &GateList::uncounted()).await?.watermark > input.watermark();
    Ok(moves.then_some(batch))
}

impl EventTime {
    fn after(mut self, options: &Watermark, seen: &Observed) -> Self {
        for name in seen.open.keys().chain(seen.passed.keys()) {
            let time =
                self.partitions.entry(name.clone()).or_insert(PartitionTime { newest: None, active_at: seen.now });
            time.newest = time.newest.max(seen.passed.get(name).copied());
            if seen.passed.contains_key(name) || seen.open.get(name) == Some(&true) {
                time.active_at = seen.now;
            }
        }
        let reached = self.reached(options, seen).filter(|_| !seen.is_held);
        self.watermark = self.watermark.max(reached.map(|time| time.saturating_sub(options.delay.as_micros() as i64)));
        if !seen.open.is_empty() {
            self.partitions.retain(|name, _| seen.open.contains_key(name));
        }
        self
    }

    /// The time that every partition which counts has reached.
    fn reached(&self, options: &Watermark, seen: &Observed) -> Option<i64> {
        let idle = options.idle.map(|idle| idle.as_micros() as i64);
        // Without `idle`, a partition that has never had a row would hold every window open for ever.
        let counts =
            |time: &PartitionTime| idle.map_or(time.newest.is_some(), |idle| seen.quiet_until - time.active_at < idle);
        let open = seen.open.iter().map(|(name, is_waiting)| (self.partitions[name], *is_waiting));
        let least = open.filter(|(time, is_waiting)| *is_waiting || counts(time)).map(|(time, _)| time.newest).min();
        least.unwrap_or_else(|| {
            let newest = self.partitions.values().filter_map(|time| time.newest).max()?;
            let quiet_since = self.partitions.values().map(|time| time.active_at).max()?;
            Some(newest.saturating_add(if idle.is_some() { (seen.quiet_until - quiet_since).max(0) } else { 0 }))
        })
    }

    /// A partition with nothing to read that keeps the watermark far behind the others, and will until it has a row.
    fn laggard<'a>(&self, options: &Watermark, seen: &'a Observed) -> Option<&'a str> {
        let newest =
            self.partitions.values().filter_map(|time| time.newest).max().filter(|_| options.idle.is_none())?;
        let tolerated = newest.saturating_sub(TOLERATED_SKEW + options.delay.as_micros() as i64);
        let mut quiet = seen.open.iter().filter(|(_, is_waiting)| !**is_waiting).map(|(name, _)| name.as_str());
        quiet.find(|name| self.partitions[*name].newest.is_some_and(|own| own < tolerated))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// A batch: the clock, the newest time that passed in each of the partitions `a` and `b`, and those that wait.
    type Step = (i64, [Option<i64>; 2], &'static str);

    fn watermarks(idle: Option<u64>, steps: &[Step]) -> Vec<Option<i64>> {
        let options = Watermark {
            column: String::new(),
            delay: Duration::from_micros(10),
            idle: idle.map(Duration::from_micros),
        };
        let mut time = EventTime::default();
        let after = |(now, passed, waiting): &Step| {
            let names = ["a", "b"].map(str::to_owned);
            let open = names.iter().map(|name| (name.clone(), waiting.contains(name))).collect();
            let passed = names.into_iter().zip(passed).filter_map(|(name, time)| Some((name, (*time)?))).collect();
            time =
                time.clone().after(&options, &Observed { open, passed, is_held: false, now: *now, quiet_until: *now });
            time.watermark
        };
        steps.iter().map(after).collect()
    }

    #[test]
    fn a_partition_that_waits_holds_the_watermark() {
        let steps = [(0, [Some(900), None], "b"), (1, [None, Some(100)], "b"), (2, [None, Some(950)], "")];
        assert_eq!(watermarks(None, &steps), [None, Some(90), Some(890)]);
    }

    #[test]
    fn without_idle_only_a_partition_that_never_had_a_row_is_passed_over() {
        let steps = [(0, [Some(100), None], ""), (1, [None, Some(200)], ""), (9999, [None, Some(900)], "")];
        assert_eq!(watermarks(None, &steps), [Some(90), Some(90), Some(90)]);
    }

    #[test]
    fn an_idle_partition_is_passed_over_and_then_the_clock_counts() {
        let steps = [
            (0, [Some(100), Some(200)], ""),
            (60, [None, Some(300)], ""),
            (100, [None, None], ""),
            (130, [None, None], ""),
            (500, [None, None], "a"),
        ];
        assert_eq!(watermarks(Some(50), &steps), [Some(90), Some(290), Some(290), Some(360), Some(360)]);
    }
}
