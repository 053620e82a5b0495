//! A gate as a node in DataFusion's plans.
//!
//! Filters and limits stop at it, so that every row reaches it. Statistics and order pass
//! through, so that joins and sorts are planned as if it were not there.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Extension, LogicalPlan, Projection, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::equivalence::ProjectionMapping;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties, StatisticsArgs,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use datafusion::prelude::{DataFrame, Expr};
use futures::StreamExt;

use super::Gate;
use super::pass::CountingPass;

pub(super) fn gated(judged: DataFrame, gate: Arc<Gate>, counted: bool) -> kindling_base::error::Result<DataFrame> {
    let (state, input) = judged.into_parts();
    Ok(DataFrame::new(state, GateNode::new(input, gate, counted)?.into_plan()))
}

fn as_gate(plan: &LogicalPlan) -> Option<&GateNode> {
    let LogicalPlan::Extension(extension) = plan else { return None };
    extension.node.as_any().downcast_ref()
}

/// `plan` as a gate that removes the same rows and counts none, if it is a gate.
pub(crate) fn uncounted_copy(plan: &LogicalPlan) -> Option<LogicalPlan> {
    as_gate(plan).map(|node| GateNode { counted: false, ..node.clone() }.into_plan())
}

/// `plan` as a gate that counts its rows, if it is a gate.
pub(crate) fn counted_copy(plan: &LogicalPlan) -> Option<LogicalPlan> {
    as_gate(plan).map(|node| GateNode { counted: true, ..node.clone() }.into_plan())
}

/// The gate that `plan` is a copy of.
pub(crate) fn gate_of(plan: &LogicalPlan) -> Option<&Arc<Gate>> {
    as_gate(plan).map(|node| &node.gate)
}

/// Whether `plan` is a copy of `gate`.
pub(crate) fn is_gate(plan: &LogicalPlan, gate: &Arc<Gate>) -> bool {
    gate_of(plan).is_some_and(|own| Arc::ptr_eq(own, gate))
}

/// The input of `plan`, if it is a gate that need not see every row.
pub(super) fn filterable_input(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    as_gate(plan).filter(|node| !node.counted || node.gate.lets_filters_pass).map(|node| &node.input)
}

/// `plan` with gates that remove the same rows and count none.
pub(crate) fn without_counting(plan: LogicalPlan) -> Result<LogicalPlan> {
    let uncounted = |node| Ok(uncounted_copy(&node).map_or(Transformed::no(node), Transformed::yes));
    Ok(plan.transform_up_with_subqueries(uncounted)?.data)
}

/// `plan` without its gates, so that it has the rows that they would remove.
pub(crate) fn without_gates(plan: LogicalPlan) -> Result<LogicalPlan> {
    let opened = |plan: LogicalPlan| {
        let Some(node) = as_gate(&plan) else { return Ok(Transformed::no(plan)) };
        let kept = node.schema.columns().into_iter().map(Expr::Column).collect();
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(kept, Arc::new(node.input.clone()))?)))
    };
    Ok(plan.transform_up_with_subqueries(opened)?.data)
}

#[derive(Clone)]
struct GateNode {
    input: LogicalPlan,
    schema: DFSchemaRef,
    gate: Arc<Gate>,
    counted: bool,
}

impl GateNode {
    fn new(input: LogicalPlan, gate: Arc<Gate>, counted: bool) -> Result<Self> {
        let kept = input.schema().iter().filter(|(_, field)| gate.lets_through(field.name()));
        let fields = kept.map(|(qualifier, field)| (qualifier.cloned(), field.clone())).collect();
        let schema = Arc::new(DFSchema::new_with_metadata(fields, input.schema().metadata().clone())?);
        Ok(Self { input, schema, gate, counted })
    }

    fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }

    fn identity(&self) -> (*const Gate, bool, &LogicalPlan) {
        (Arc::as_ptr(&self.gate), self.counted, &self.input)
    }
}

impl UserDefinedLogicalNodeCore for GateNode {
    fn name(&self) -> &str {
        "Gate"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Gate: {}", self.gate)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Self::new(inputs.swap_remove(0), self.gate.clone(), self.counted)
    }

    fn necessary_children_exprs(&self, wanted: &[usize]) -> Option<Vec<Vec<usize>>> {
        let wanted: Vec<_> = wanted.iter().map(|&at| self.schema.field(at).name()).collect();
        let fields = self.input.schema().fields().iter().enumerate();
        Some(vec![
            fields
                .filter(|(_, field)| wanted.contains(&field.name()) || self.gate.needs(field.name()))
                .map(|(at, _)| at)
                .collect(),
        ])
    }
}

impl fmt::Debug for GateNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        UserDefinedLogicalNodeCore::fmt_for_explain(self, f)
    }
}

impl PartialEq for GateNode {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for GateNode {}

impl PartialOrd for GateNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity().partial_cmp(&other.identity())
    }
}

impl Hash for GateNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl fmt::Display for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let checks = self
            .groups
            .iter()
            .flat_map(|group| group.checks.iter().map(|check| format!("{} or {}", check.name, group.action)));
        f.write_str(&checks.collect::<Vec<_>>().join(", "))
    }
}

/// Plans gates, for [`Engine`](crate::engine::session::Engine).
pub(crate) struct GatePlanner;

#[async_trait]
impl ExtensionPlanner for GatePlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let node = node.as_any().downcast_ref::<GateNode>();
        node.map(|node| GateExec::plan(inputs[0].clone(), node.gate.clone(), node.counted)).transpose()
    }
}

pub(crate) struct GateExec {
    input: Arc<dyn ExecutionPlan>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) counted: bool,
    /// The positions of the input's columns that go on.
    kept: Vec<usize>,
    properties: Arc<PlanProperties>,
}

impl GateExec {
    fn plan(input: Arc<dyn ExecutionPlan>, gate: Arc<Gate>, counted: bool) -> Result<Arc<dyn ExecutionPlan>> {
        let kept = gate.kept(&input.schema());
        Ok(Arc::new(Self { properties: Arc::new(properties(&input, &kept)?), input, gate, counted, kept }))
    }
}

/// The properties of some rows of `input`, with its columns at `kept`.
pub(super) fn properties(input: &Arc<dyn ExecutionPlan>, kept: &[usize]) -> Result<PlanProperties> {
    let schema = input.schema();
    let mapping = ProjectionMapping::from_indices(kept, &schema)?;
    Ok(PlanProperties::new(
        input.equivalence_properties().project(&mapping, Arc::new(schema.project(kept)?)),
        input.output_partitioning().project(&mapping, input.equivalence_properties()),
        input.pipeline_behavior(),
        input.boundedness(),
    ))
}

impl ExecutionPlan for GateExec {
    fn name(&self) -> &str {
        "GateExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        CardinalityEffect::LowerEqual
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Self::plan(children.swap_remove(0), self.gate.clone(), self.counted)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = CountingPass::stream(&self.gate, &self.input, &self.kept, partition, context, self.counted)?;
        // The stream may outlive its plan, and holds the gate only weakly.
        let gate = self.gate.clone();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.inspect(move |_| _ = &gate))))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    /// Exact statistics would let a `count()` be answered without any row being judged.
    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(Arc::new(Statistics::clone(&inputs[0]).project(Some(&self.kept)).to_inexact()))
    }
}

impl fmt::Debug for GateExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GateExec: {}", self.gate)
    }
}

impl DisplayAs for GateExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
