//! A gate whose partitions are judged by other processes, each of which gives a receipt for its share.
#![cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "only a cluster shares a gate"))]

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::{ExecutionPlan, PlanProperties};
use futures::TryStreamExt;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::gate::{Gate, Group, Tally, Watch};
use super::node;
use crate::engine::feed::Feed;
use crate::engine::remote::{Errand, Site};
use crate::engine::spool::Shelved;
use crate::error::Result;

/// What a gate does, without what it has seen.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Charter {
    groups: Vec<Group>,
    watch: Watch,
    quarantine: Option<SchemaRef>,
}

/// A copy of a gate, for one partition.
pub(crate) struct Share {
    gate: Gate,
    kept: Vec<usize>,
    counted: bool,
}

/// What a share has seen, from its first row to its last.
#[derive(Serialize, Deserialize)]
pub(crate) struct Receipt {
    tally: Tally,
    quarantined: Option<Shelved>,
}

impl Gate {
    pub(crate) fn charter(&self) -> Charter {
        let quarantine = self.quarantine.as_ref().map(|spool| spool.schema());
        Charter { groups: self.groups.clone(), watch: self.watch.clone(), quarantine }
    }

    /// Whether no copy of it has begun to count.
    pub(crate) fn is_unclaimed(&self) -> bool {
        self.pass.is_unclaimed()
    }

    /// Takes one receipt for each partition as the pass that counts, unless another pass does.
    pub(crate) fn settle(&self, receipts: Vec<Receipt>, site: &Site) {
        self.pass.conclude(|| {
            for Receipt { tally, quarantined } in receipts {
                self.add(tally);
                self.quarantine.iter().zip(quarantined).for_each(|(spool, rows)| spool.adopt(rows, site));
            }
        });
    }
}

impl Charter {
    fn gate(&self) -> Gate {
        Gate::with_quarantine(self.groups.clone(), self.watch.clone(), self.quarantine.clone())
    }

    /// The properties of the rows of `input` that pass.
    pub(crate) fn properties(&self, input: &Arc<dyn ExecutionPlan>) -> Result<PlanProperties> {
        Ok(node::properties(input, &self.gate().kept(&input.schema()))?)
    }

    pub(crate) fn share(&self, arriving: &SchemaRef, counted: bool) -> Share {
        let gate = self.gate();
        Share { kept: gate.kept(arriving), gate, counted }
    }
}

impl Share {
    pub(crate) fn sift(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        self.gate.sift(batch, &self.kept, self.counted)
    }

    pub(crate) async fn receipt(&self, site: &Site) -> Result<Receipt> {
        let quarantined = match &self.gate.quarantine {
            Some(spool) => spool.shelve(site).await?,
            None => None,
        };
        Ok(Receipt { tally: self.gate.tally(), quarantined })
    }
}

/// Reads rows only so that the gates before it see them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Drain;

impl Errand for Drain {
    fn run(&self, rows: SendableRecordBatchStream, _: Site) -> BoxFuture<'_, Result<String>> {
        Box::pin(async {
            rows.try_for_each(|_| async { Ok(()) }).await?;
            Ok(serde_json::to_string(&())?)
        })
    }
}
