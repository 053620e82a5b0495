//! Splits a batch by its verdicts, and keeps count.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch, StringViewArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef, TimestampMicrosecondType};
use kindling_base::Locked;
use kindling_base::error::Result;
use kindling_base::exec::feed::Feed;
use kindling_base::exec::remote::TaskEnvironment;
use kindling_base::exec::spool::Spool;
use kindling_base::hidden::is_internal;
use kindling_base::types;
use kindling_base::types::exact_cast::{self, ValueOrigin};
use kindling_core::validation::{OnFail, Tolerance};
use kindling_formats::fault::{Fault, INCOMPLETE};
use kindling_formats::messages::PARTITION;
use serde::{Deserialize, Serialize};

use super::GuardKind;
use super::greatest::Greatest;
use super::kernels::failed_rules;
use super::pass::CountingPass;
use super::remote::{GateCounts, GateSpec};

pub(crate) const FAILED_RULES: &str = "_failed_rules";
/// The columns that describe a quarantined record which is malformed.
pub(crate) const FAULT_COLUMNS: [&str; 4] = ["_raw", "_file", "_line", "_error"];

/// How many offending rows a report shows.
const SAMPLES: usize = 3;

/// A step in a plan that counts verdicts, and removes the rows that rules drop or quarantine.
pub(crate) struct Gate {
    pub(super) groups: Vec<Group>,
    pub(super) watch: GateMeasurements,
    pub(crate) quarantine: Option<Arc<Spool>>,
    pub(super) pass: CountingPass,
    /// Whether a later filter may keep rows from it.
    pub(super) lets_filters_pass: bool,
    tally: Mutex<RowCounts>,
}

/// The checks of one `#[validate]`, or one guard.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Group {
    pub(super) action: OnFail,
    pub(super) tolerance: Option<Tolerance>,
    pub(super) checks: Vec<Check>,
    pub(super) guard: Option<GuardKind>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Check {
    pub(super) name: String,
    /// The column that is true where a row fails. There is none if the check cannot be made yet.
    pub(super) fails: Option<String>,
    /// The column that is true where a row is judged, unless all are.
    pub(super) scope: Option<String>,
}

/// What a gate measures besides its checks.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GateMeasurements {
    /// Columns whose greatest value among the arriving rows is wanted.
    pub(crate) newest: Vec<String>,
    /// A column whose greatest value among the passing rows is wanted.
    pub(crate) mark: Option<String>,
    /// Whether to count nulls for a score, and if so the lowest score allowed.
    pub(crate) quality: Option<Option<f64>>,
}

/// The counts of the rows that a gate has seen so far.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct RowCounts {
    pub(crate) arrived: u64,
    pub(crate) dropped: u64,
    pub(crate) quarantined: u64,
    pub(crate) mark: Greatest,
    /// The mark of each partition, in microseconds, if the rows tell theirs.
    pub(crate) marks_by_partition: BTreeMap<String, i64>,
    pub(super) newest: BTreeMap<String, Greatest>,
    pub(super) nulls: BTreeMap<String, u64>,
    /// For each group, the rows that failed any of its checks, and the count of each check.
    pub(super) groups: Vec<(u64, Vec<Count>)>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Count {
    pub(super) judged: u64,
    pub(super) failed: u64,
    pub(super) samples: Vec<String>,
}

impl RowCounts {
    fn raise_marks(&mut self, batch: &RecordBatch, times: &ArrayRef, passing: &BooleanArray) {
        let partitions = batch.column_by_name(PARTITION).and_then(|names| names.as_string_opt::<i32>());
        let Some((partitions, times)) = partitions.zip(times.as_primitive_opt::<TimestampMicrosecondType>()) else {
            return;
        };
        for row in passing.values().set_indices().filter(|row| partitions.is_valid(*row) && times.is_valid(*row)) {
            self.raise_mark_of(partitions.value(row), times.value(row));
        }
    }

    fn raise_mark_of(&mut self, partition: &str, time: i64) {
        match self.marks_by_partition.get_mut(partition) {
            Some(mark) => *mark = time.max(*mark),
            None => _ = self.marks_by_partition.insert(partition.to_owned(), time),
        }
    }
}

impl Group {
    fn fault_column(&self) -> Option<&str> {
        match &self.guard {
            Some(GuardKind::Malformed(column)) => Some(column),
            Some(GuardKind::Hard(_) | GuardKind::Late) | None => None,
        }
    }

    /// Whether its failure can stop the pipe, so that the report should show rows.
    fn can_stop(&self) -> bool {
        matches!(self.action, OnFail::Fail | OnFail::Skip) || self.tolerance.is_some()
    }
}

impl Gate {
    pub(super) fn new(groups: Vec<Group>, watch: GateMeasurements, arriving: &Fields) -> Result<Self> {
        let quarantining = || groups.iter().filter(|group| group.action == OnFail::Quarantine);
        let mut added = vec![Field::new(FAILED_RULES, types::list_of(types::TEXT, true), true)];
        if quarantining().any(|group| group.fault_column().is_some()) {
            added.extend(
                FAULT_COLUMNS
                    .map(|name| Field::new(name, if name == "_line" { DataType::Int64 } else { types::TEXT }, true)),
            );
        }
        let mut quarantine = None;
        if quarantining().next().is_some() {
            let own = arriving
                .iter()
                .filter(|field| !is_internal(field.name()) && added.iter().all(|added| added.name() != field.name()));
            let own = own.map(|field| {
                types::storable_field(field)
                    .map(|field| field.clone().with_data_type(types::null_as_text(field.data_type().clone())))
            });
            let mut fields = own.collect::<Result<Vec<_>>>()?;
            fields.extend(added);
            quarantine = Some(Arc::new(Schema::new(fields)));
        }
        Ok(Self::with_quarantine(groups, watch, quarantine))
    }

    /// A gate whose quarantined rows, if it has any, have the columns `quarantine`.
    pub(super) fn with_quarantine(groups: Vec<Group>, watch: GateMeasurements, quarantine: Option<SchemaRef>) -> Self {
        let counts = groups.iter().map(|group| (0, vec![Count::default(); group.checks.len()])).collect();
        let tally = Mutex::new(RowCounts { groups: counts, ..RowCounts::default() });
        Self {
            groups,
            watch,
            quarantine: quarantine.map(Spool::new),
            pass: CountingPass::default(),
            lets_filters_pass: false,
            tally,
        }
    }

    #[cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "only a cluster sends a gate to other processes"))]
    pub(crate) fn spec(&self) -> GateSpec {
        let quarantine = self.quarantine.as_ref().map(|spool| spool.schema());
        GateSpec { groups: self.groups.clone(), watch: self.watch.clone(), quarantine }
    }

    /// Whether no copy of the gate has begun to count.
    pub(crate) fn is_unclaimed(&self) -> bool {
        self.pass.is_unclaimed()
    }

    /// Takes the counts that executors made of all partitions, unless another pass over the rows already counts.
    #[cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "only a cluster sends a gate to other processes"))]
    pub(crate) fn add_remote_counts(&self, partitions: Vec<GateCounts>, environment: &TaskEnvironment) {
        self.pass.finish_if_unclaimed(|| {
            for GateCounts { tally, quarantined } in partitions {
                self.add(tally);
                self.quarantine.iter().zip(quarantined).for_each(|(spool, rows)| spool.adopt(rows, environment));
            }
        });
    }

    /// Counts the rows that a copy of the gate has seen.
    fn add(&self, other: RowCounts) {
        let tally = &mut *self.tally.locked();
        tally.arrived += other.arrived;
        tally.dropped += other.dropped;
        tally.quarantined += other.quarantined;
        other.mark.0.into_iter().for_each(|value| tally.mark.update_with(value));
        other.marks_by_partition.iter().for_each(|(name, time)| tally.raise_mark_of(name, *time));
        for (column, newest) in other.newest {
            let own = tally.newest.entry(column).or_default();
            newest.0.into_iter().for_each(|value| own.update_with(value));
        }
        other.nulls.into_iter().for_each(|(column, nulls)| *tally.nulls.entry(column).or_default() += nulls);
        for ((failed, counts), (more, others)) in tally.groups.iter_mut().zip(other.groups) {
            *failed += more;
            for (count, other) in counts.iter_mut().zip(others) {
                count.judged += other.judged;
                count.failed += other.failed;
                count.samples.extend(other.samples.into_iter().take(SAMPLES - count.samples.len()));
            }
        }
    }

    /// The positions of the `arriving` columns that go on.
    pub(super) fn kept(&self, arriving: &Schema) -> Vec<usize> {
        (0..arriving.fields().len()).filter(|&at| self.lets_through(arriving.field(at).name())).collect()
    }

    pub(crate) fn tally(&self) -> RowCounts {
        self.tally.locked().clone()
    }

    /// Whether the column goes on with the passing rows.
    pub(super) fn lets_through(&self, column: &str) -> bool {
        let tags = |group: &Group| {
            group.action == OnFail::Tag && group.checks.iter().any(|check| check.fails.as_deref() == Some(column))
        };
        let awaits_later_gate = || match column {
            INCOMPLETE => self.groups.iter().all(|group| group.fault_column() != Some(column)),
            PARTITION => self.watch.mark.is_none(),
            _ => false,
        };
        !is_internal(column) || self.groups.iter().any(tags) || awaits_later_gate()
    }

    /// Whether the gate needs the column even if nothing after it does.
    pub(super) fn needs(&self, column: &str) -> bool {
        let shows_rows = |group: &Group| group.can_stop() && group.fault_column().is_none() && !group.checks.is_empty();
        let watched = self.watch.newest.iter().chain(&self.watch.mark).any(|watched| watched == column);
        is_internal(column)
            || watched
            || self.quarantine.is_some()
            || self.watch.quality.is_some()
            || self.groups.iter().any(shows_rows)
    }

    /// The rows of `batch` that pass, with the columns at `kept`. Only a `counted` call counts and quarantines rows.
    pub(super) fn filter_batch(&self, batch: &RecordBatch, kept: &[usize], counted: bool) -> Result<RecordBatch> {
        let rows = batch.num_rows();
        let none = BooleanBuffer::new_unset(rows);
        let mut removed = none.clone();
        let mut quarantined = none.clone();
        let mut failures = Vec::new();
        for group in &self.groups {
            // Guards come last, and do not judge the rows that are removed anyway.
            let remaining = group.guard.as_ref().filter(|_| removed.count_set_bits() > 0).map(|_| !&removed);
            let failing = |check: &Check| {
                let fails = check.fails.as_ref().map_or(none.clone(), |column| is_true(batch, column));
                remaining.as_ref().map_or(fails.clone(), |left| &fails & left)
            };
            let each: Vec<_> = group.checks.iter().map(failing).collect();
            let any = each.iter().fold(none.clone(), |any, fails| &any | fails);
            if group.action.removes_rows() {
                removed = &removed | &any;
            }
            if group.action == OnFail::Quarantine {
                quarantined = &quarantined | &any;
            }
            failures.push((any, each));
        }
        let passing = BooleanArray::new(!&removed, None);
        if counted {
            self.count(batch, &failures, &passing, &quarantined)?;
            if let Some(spool) = self.quarantine.as_ref().filter(|_| quarantined.count_set_bits() > 0) {
                self.quarantine_rows(spool, batch, &failures, quarantined)?;
            }
        }
        Ok(filter_record_batch(&batch.project(kept)?, &passing)?)
    }

    fn count(
        &self,
        batch: &RecordBatch,
        failures: &[Failures],
        passing: &BooleanArray,
        quarantined: &BooleanBuffer,
    ) -> Result<()> {
        let rows = batch.num_rows() as u64;
        let quarantined = quarantined.count_set_bits() as u64;
        let mut tally = self.tally.locked();
        tally.arrived += rows;
        tally.quarantined += quarantined;
        tally.dropped += rows - passing.true_count() as u64 - quarantined;
        for ((group, (any, each)), (failed, counts)) in self.groups.iter().zip(failures).zip(&mut tally.groups) {
            *failed += any.count_set_bits() as u64;
            for ((check, fails), count) in group.checks.iter().zip(each).zip(counts) {
                count.judged +=
                    check.scope.as_ref().map_or(rows, |scope| is_true(batch, scope).count_set_bits() as u64);
                count.failed += fails.count_set_bits() as u64;
                let wanted = if group.can_stop() || group.guard.is_some() { SAMPLES - count.samples.len() } else { 0 };
                count.samples.extend(fails.set_indices().take(wanted).map(|row| match fault(batch, group, row) {
                    Some(fault) => fault.to_string(),
                    None => types::display_row(batch, row),
                }));
            }
        }
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            let name = field.name();
            if self.watch.newest.contains(name) {
                tally.newest.entry(name.clone()).or_default().update(column.clone())?;
            }
            if self.watch.mark.as_ref() == Some(name) {
                tally.mark.update(datafusion::arrow::compute::filter(column, passing)?)?;
                tally.raise_marks(batch, column, passing);
            }
            if self.watch.quality.is_some() {
                *tally.nulls.entry(name.clone()).or_default() += column.logical_null_count() as u64;
            }
        }
        Ok(())
    }

    fn quarantine_rows(
        &self,
        spool: &Spool,
        batch: &RecordBatch,
        failures: &[Failures],
        chosen: BooleanBuffer,
    ) -> Result<()> {
        let checks = self.groups.iter().zip(failures).flat_map(|(group, (_, each))| group.checks.iter().zip(each));
        let verdicts: Vec<_> =
            checks.map(|(check, fails)| (check.name.as_str(), BooleanArray::new(fails.clone(), None))).collect();
        let verdicts: Vec<_> = verdicts.iter().map(|(name, fails)| (*name, fails)).collect();
        let fault_of = |row| {
            self.groups
                .iter()
                .zip(failures)
                .filter(|(_, (any, _))| any.value(row))
                .find_map(|(group, _)| fault(batch, group, row))
        };
        let faults: Vec<_> = chosen.set_indices().map(fault_of).collect();
        let text = |part: fn(&Fault) -> &String| {
            Arc::new(faults.iter().map(|fault| fault.as_ref().map(part)).collect::<StringViewArray>())
        };
        let rows = filter_record_batch(batch, &BooleanArray::new(chosen.clone(), None))?;
        let with_faults =
            self.groups.iter().any(|group| group.action == OnFail::Quarantine && group.fault_column().is_some());
        let column = |field: &Arc<Field>| -> Result<ArrayRef> {
            Ok(match field.name().as_str() {
                FAILED_RULES => failed_rules(None, &verdicts, chosen.set_indices()),
                "_raw" if with_faults => text(|fault| &fault.raw),
                "_file" if with_faults && rows.column_by_name("_file").is_none() => text(|fault| &fault.file),
                "_error" if with_faults => text(|fault| &fault.error),
                "_line" if with_faults => {
                    Arc::new(faults.iter().map(|fault| fault.as_ref()?.line).collect::<Int64Array>())
                }
                name => exact_cast::array(
                    rows.column(rows.schema_ref().index_of(name)?),
                    field.data_type(),
                    ValueOrigin::Computed,
                    None,
                )?,
            })
        };
        spool.push(&spool.schema().fields().iter().map(column).collect::<Result<Vec<_>>>()?, rows.num_rows())
    }
}

/// The rows that fail any check of a group, and those that fail each.
type Failures = (BooleanBuffer, Vec<BooleanBuffer>);

fn is_true(batch: &RecordBatch, column: &str) -> BooleanBuffer {
    match batch.column_by_name(column).and_then(|values| values.as_boolean_opt()) {
        Some(values) => {
            values.nulls().map_or_else(|| values.values().clone(), |present| values.values() & present.inner())
        }
        None => BooleanBuffer::new_unset(batch.num_rows()),
    }
}

fn fault(batch: &RecordBatch, group: &Group, row: usize) -> Option<Fault> {
    let faults = batch.column_by_name(group.fault_column()?)?.as_string_opt::<i32>()?;
    faults.is_valid(row).then(|| Fault::decode(faults.value(row)))
}
