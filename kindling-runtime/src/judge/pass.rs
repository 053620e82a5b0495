//! The one pass over a gate's rows that counts.
//!
//! A function may read its input twice, as a self-join or an early `count()` does, or only in
//! part, as under a `LIMIT`. The first copy of the gate to run claims the pass. Its streams
//! live here rather than with their reader, so what the reader leaves can be drained. On a cluster, the first copy
//! that is read to its end counts, and if none is, the rows are read once more.

use std::sync::{Arc, Mutex};
use std::task::Poll;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result as EngineResult;
use datafusion::common::runtime::JoinSet;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::DataFrame;
use futures::stream::{BoxStream, Fuse};
use futures::{StreamExt, TryStreamExt};
use kindling_base::Locked;
use kindling_base::error::{Error, Result};
use kindling_base::exec::remote;

use super::Gate;
use super::remote::Drain;

type Batches = BoxStream<'static, EngineResult<RecordBatch>>;
type Slot = Arc<Mutex<Option<Fuse<Batches>>>>;

#[derive(Default)]
pub(super) struct CountingPass {
    state: Mutex<State>,
    /// A reader may swallow an error, after which the counts are short.
    failure: Mutex<Option<Error>>,
    draining: tokio::sync::Mutex<()>,
}

#[derive(Default)]
enum State {
    #[default]
    Unclaimed,
    Claimed(Claim),
    Draining,
    Over,
}

struct Claim {
    input: Arc<dyn ExecutionPlan>,
    kept: Vec<usize>,
    context: Arc<TaskContext>,
    /// The stream of each partition that has been started.
    slots: Vec<Option<Slot>>,
}

impl CountingPass {
    /// The passing rows of one partition of `input`. They are counted if this copy has the claim.
    pub(super) fn stream(
        gate: &Arc<Gate>,
        input: &Arc<dyn ExecutionPlan>,
        kept: &[usize],
        partition: usize,
        context: Arc<TaskContext>,
        may_count: bool,
    ) -> EngineResult<Batches> {
        let mut state = gate.pass.state.locked();
        if may_count && matches!(*state, State::Unclaimed) {
            let slots = vec![None; input.output_partitioning().partition_count()];
            *state =
                State::Claimed(Claim { input: input.clone(), kept: kept.to_vec(), context: context.clone(), slots });
        }
        let claimed = match &mut *state {
            State::Claimed(claim)
                if may_count && Arc::ptr_eq(&claim.input, input) && claim.slots[partition].is_none() =>
            {
                Some(claim.slots[partition].insert(Slot::default()).clone())
            }
            State::Claimed(_) | State::Unclaimed | State::Draining | State::Over => None,
        };
        drop(state);
        let batches = filtered(gate, input, kept, partition, context, claimed.is_some())?;
        let Some(slot) = claimed else { return Ok(batches) };
        *slot.locked() = Some(batches.fuse());
        Ok(futures::stream::poll_fn(move |cx| match &mut *slot.locked() {
            Some(batches) => batches.poll_next_unpin(cx),
            None => Poll::Ready(Some(Err(Error::msg("an input was read after its pipe had ended").into()))),
        })
        .boxed())
    }

    pub(super) fn is_over(&self) -> bool {
        matches!(*self.state.locked(), State::Over)
    }

    pub(super) fn is_unclaimed(&self) -> bool {
        matches!(*self.state.locked(), State::Unclaimed)
    }

    /// Ends the pass with what `count` adds, unless it is claimed.
    pub(super) fn finish_if_unclaimed(&self, count: impl FnOnce()) {
        let mut state = self.state.locked();
        if matches!(*state, State::Unclaimed) {
            count();
            *state = State::Over;
        }
    }

    /// Reads whatever has not been read. `leaving` is the gate's output, for when nothing ran it.
    pub(super) async fn finish(&self, gate: &Arc<Gate>, leaving: &DataFrame) -> Result<()> {
        let _guard = self.draining.lock().await;
        if self.is_unclaimed()
            && let Some(remote) = remote::of(leaving)
            && remote.dispatch::<()>(leaving, Drain).await?.is_some()
            && self.is_unclaimed()
        {
            return Err(Error::msg(CUT_SHORT));
        }
        if self.is_unclaimed() {
            drain(leaving.clone().execute_stream_partitioned().await?.into_iter().map(StreamExt::boxed).collect())
                .await?;
        }
        let state = std::mem::replace(&mut *self.state.locked(), State::Draining);
        match state {
            State::Claimed(Claim { input, kept, context, slots }) => {
                let rest = slots.into_iter().enumerate().map(|(partition, slot)| match slot {
                    Some(slot) => Ok(slot.locked().take().ok_or_else(|| Error::msg(CUT_SHORT))?.boxed()),
                    None => filtered(gate, &input, &kept, partition, context.clone(), true),
                });
                drain(rest.collect::<EngineResult<_>>()?).await?;
            }
            // Another reader of a cached view began to drain it, and was stopped.
            State::Draining => return Err(Error::msg(CUT_SHORT)),
            State::Unclaimed | State::Over => {}
        }
        *self.state.locked() = State::Over;
        self.failure.locked().clone().map_or(Ok(()), Err)
    }
}

const CUT_SHORT: &str = "the rules did not see every row, because reading was cut short";

fn filtered(
    gate: &Arc<Gate>,
    input: &Arc<dyn ExecutionPlan>,
    kept: &[usize],
    partition: usize,
    context: Arc<TaskContext>,
    counted: bool,
) -> EngineResult<Batches> {
    // The gate holds this stream, so the stream must not hold the gate.
    let gate = Arc::downgrade(gate);
    let kept = kept.to_vec();
    let filter_batch = move |batch: EngineResult<RecordBatch>| {
        let gate = gate.upgrade().ok_or_else(|| Error::msg(CUT_SHORT))?;
        let passing = batch.map_err(Error::from).and_then(|batch| gate.filter_batch(&batch, &kept, counted));
        if let (Err(error), true) = (&passing, counted) {
            *gate.pass.failure.locked() = Some(error.clone());
        }
        Ok(passing?)
    };
    Ok(input.execute(partition, context)?.map(filter_batch).boxed())
}

/// Partitions are drained side by side, since one may wait for another to be read.
async fn drain(partitions: Vec<Batches>) -> Result<()> {
    let mut tasks = JoinSet::new();
    for batches in partitions {
        tasks.spawn(batches.try_for_each(|_| async { Ok(()) }));
    }
    while let Some(done) = tasks.join_next().await {
        done??;
    }
    Ok(())
}
