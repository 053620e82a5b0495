//! A table whose rows come from blocking code, in pieces that any thread may take.
//!
//! Cutting the input into pieces is sequential and cheap; decoding them is parallel. So a
//! piece is cut knowing all that came before it, and the rows are the same at any thread count.

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result as EngineResult, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::TableType;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use datafusion::prelude::{DataFrame, Expr, SessionContext};

use super::profile::Profile;
use super::remote::InputSplit;
use super::sizes;
use crate::Locked;
use crate::error::Result;

/// Below this many bytes, another thread is not worth its start.
const BYTES_PER_THREAD: usize = 2 << 20;

/// A lazy sequence whose steps may block or fail.
pub type Lazy<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// Part of a feed. Its work is done as it is iterated.
pub type Piece = Lazy<RecordBatch>;

/// Rows that blocking code produces, and that can be read any number of times.
pub trait Feed: fmt::Debug + Send + Sync + 'static {
    fn schema(&self) -> SchemaRef;

    /// About how many bytes it holds.
    fn size(&self) -> usize;

    /// About how many rows it holds, from which a join chooses its sides. It may block.
    fn rows(&self) -> u64;

    /// Its rows, and the ranges of its columns where it knows them without reading. It may block.
    fn profile(&self) -> Profile {
        Profile { rows: self.rows(), ranges: Vec::new() }
    }

    /// Whether its rows were read or computed earlier in the run, and only put aside.
    fn is_copy(&self) -> bool {
        false
    }

    /// Starts a new pass over all rows, with the columns at `projection`.
    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece>;

    /// All its rows in about `count` splits, and in one if that is 1. `None` if only this process can read them.
    fn splits(&self, _count: usize) -> Option<Vec<Box<dyn InputSplit>>> {
        None
    }
}

/// Runs `start` at the first step, and goes on with what it returns.
pub fn deferred<T: Send + 'static>(start: impl FnOnce() -> Result<Lazy<T>> + Send + 'static) -> Lazy<T> {
    Box::new(
        std::iter::once_with(start)
            .flat_map(|started| started.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))),
    )
}

pub fn frame(session: &SessionContext, feed: Arc<dyn Feed>) -> Result<DataFrame> {
    Ok(session.read_table(Arc::new(FeedTable(feed)))?)
}

/// The properties of rows in no order, in so many partitions.
pub fn unordered(schema: SchemaRef, partitions: usize) -> PlanProperties {
    let partitioning = Partitioning::UnknownPartitioning(partitions);
    PlanProperties::new(
        EquivalenceProperties::new(schema),
        partitioning,
        EmissionType::Incremental,
        Boundedness::Bounded,
    )
}

/// The columns at `projection` of all of `feed`, in its order. `schema` is theirs.
pub fn stream_of(feed: Arc<dyn Feed>, projection: Vec<usize>, schema: SchemaRef) -> SendableRecordBatchStream {
    stream(schema, Arc::new(Mutex::new(feed.pieces(projection))), Count::default())
}

/// Decodes `pieces` on a thread of its own until none is left, and counts the `rows`.
fn stream(schema: SchemaRef, pieces: Arc<Mutex<Lazy<Piece>>>, rows: Count) -> SendableRecordBatchStream {
    let mut stream = RecordBatchReceiverStreamBuilder::new(schema, 2);
    let sender = stream.tx();
    let span = tracing::Span::current();
    stream.spawn_blocking(move || {
        let _entered = span.enter();
        let next = || pieces.locked().next();
        while !sender.is_closed()
            && let Some(piece) = next()
        {
            for batch in piece? {
                let batch = batch?;
                rows.add(batch.num_rows());
                if sender.blocking_send(Ok(batch)).is_err() {
                    break;
                }
            }
        }
        Ok(())
    });
    stream.build()
}

/// A feed as a table that DataFusion can scan.
#[derive(Debug)]
pub struct FeedTable(pub Arc<dyn Feed>);

#[async_trait]
impl TableProvider for FeedTable {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(sizes::statistics(&self.schema(), self.0.size()))
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> EngineResult<Arc<dyn ExecutionPlan>> {
        let projection = projection.cloned().unwrap_or_else(|| (0..self.schema().fields().len()).collect());
        let threads = (self.0.size() / BYTES_PER_THREAD).clamp(1, session.config().target_partitions());
        let properties = Arc::new(unordered(Arc::new(self.schema().project(&projection)?), threads));
        let feed = self.0.clone();
        let rows = tokio::task::spawn_blocking(move || feed.rows()).await.map_err(crate::error::Error::from)?;
        Ok(Arc::new(FeedExec {
            feed: self.0.clone(),
            rows,
            projection,
            properties,
            pass: Mutex::default(),
            metrics: Default::default(),
        }))
    }
}

/// The scan of a feed. Its partitions take pieces from one shared sequence.
pub struct FeedExec {
    pub feed: Arc<dyn Feed>,
    rows: u64,
    pub projection: Vec<usize>,
    properties: Arc<PlanProperties>,
    pass: Mutex<Option<Pass>>,
    metrics: ExecutionPlanMetricsSet,
}

/// One pass over a feed: its remaining pieces, and the partitions that have joined it.
struct Pass {
    pieces: Arc<Mutex<Lazy<Piece>>>,
    started: HashSet<usize>,
}

impl FeedExec {
    /// The pieces that `partition` shares with the others. Asking twice starts a new pass.
    fn join_pass(&self, partition: usize) -> Arc<Mutex<Lazy<Piece>>> {
        let mut pass = self.pass.locked();
        pass.take_if(|pass| pass.started.contains(&partition));
        let pass = pass.get_or_insert_with(|| Pass {
            pieces: Arc::new(Mutex::new(self.feed.clone().pieces(self.projection.clone()))),
            started: HashSet::new(),
        });
        pass.started.insert(partition);
        pass.pieces.clone()
    }
}

impl ExecutionPlan for FeedExec {
    fn name(&self) -> &str {
        "FeedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> EngineResult<TreeNodeRecursion>,
    ) -> EngineResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> EngineResult<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn reset_state(self: Arc<Self>) -> EngineResult<Arc<dyn ExecutionPlan>> {
        let feed = self.feed.clone();
        let projection = self.projection.clone();
        let properties = self.properties.clone();
        Ok(Arc::new(Self {
            feed,
            rows: self.rows,
            projection,
            properties,
            pass: Mutex::default(),
            metrics: Default::default(),
        }))
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> EngineResult<SendableRecordBatchStream> {
        let rows = MetricBuilder::new(&self.metrics).output_rows(partition);
        Ok(stream(self.schema(), self.join_pass(partition), rows))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> EngineResult<Arc<Statistics>> {
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(self.rows as usize))))
    }
}

impl fmt::Debug for FeedExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FeedExec: {:?}", self.feed)
    }
}

impl DisplayAs for FeedExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
