//! A gate on a cluster. Executors judge its partitions, and send their counts back.
#![cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "only a cluster sends a gate to other processes"))]

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::{ExecutionPlan, PlanProperties};
use futures::TryStreamExt;
use futures::future::BoxFuture;
use kindling_base::error::Result;
use kindling_base::exec::remote::{RemoteTask, TaskEnvironment};
use kindling_base::exec::spool::UploadedSpool;
use serde::{Deserialize, Serialize};

use super::gate::{Gate, GateMeasurements, Group, RowCounts};
use super::node;

/// A gate's configuration without its counts, which is what an executor is sent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GateSpec {
    pub(super) groups: Vec<Group>,
    pub(super) watch: GateMeasurements,
    pub(super) quarantine: Option<SchemaRef>,
}

/// A copy of a gate, for one partition.
pub(crate) struct GatePartition {
    gate: Gate,
    kept: Vec<usize>,
    counted: bool,
}

/// Row and failure counts from one whole partition of a gate, with its quarantined rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct GateCounts {
    pub(super) tally: RowCounts,
    pub(super) quarantined: Option<UploadedSpool>,
}

impl GateSpec {
    fn gate(&self) -> Gate {
        Gate::with_quarantine(self.groups.clone(), self.watch.clone(), self.quarantine.clone())
    }

    /// The properties of the rows of `input` that pass.
    pub(crate) fn properties(&self, input: &Arc<dyn ExecutionPlan>) -> Result<PlanProperties> {
        Ok(node::properties(input, &self.gate().kept(&input.schema()))?)
    }

    pub(crate) fn partition(&self, arriving: &SchemaRef, counted: bool) -> GatePartition {
        let gate = self.gate();
        GatePartition { kept: gate.kept(arriving), gate, counted }
    }
}

impl GatePartition {
    pub(crate) fn filter_batch(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        self.gate.filter_batch(batch, &self.kept, self.counted)
    }

    pub(crate) async fn counts(&self, environment: &TaskEnvironment) -> Result<GateCounts> {
        let quarantined = match &self.gate.quarantine {
            Some(spool) => spool.upload(environment).await?,
            None => None,
        };
        Ok(GateCounts { tally: self.gate.tally(), quarantined })
    }
}

/// Reads rows only so that the gates before it see them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Drain;

impl RemoteTask for Drain {
    fn run(&self, rows: SendableRecordBatchStream, _: TaskEnvironment) -> BoxFuture<'_, Result<String>> {
        Box::pin(async {
            rows.try_for_each(|_| async { Ok(()) }).await?;
            Ok(serde_json::to_string(&())?)
        })
    }
}
