//! Column lineage: reads off a plan which columns of its inputs each of its own comes from.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Distinct, LogicalPlan};
use datafusion::prelude::{DataFrame, Expr};
use kindling_base::hidden::is_internal;
use kindling_base::types::type_name;
use kindling_core::graph::Graph;
use kindling_core::lineage::{Origins, PipeLineage, TracedColumn};
use kindling_core::pipe::{Input, Pipe};

use crate::intercept::PipeContext;

/// The column lineage of `pipe`, whose plan is `rows` and whose inputs are in `cx`.
pub(crate) fn of(graph: &Graph, pipe: &Pipe, cx: &PipeContext, rows: &DataFrame) -> PipeLineage {
    let present = pipe.inputs.iter().filter_map(|input| Some((input.entity.clone(), cx.input(&input.name).ok()?)));
    PipeLineage {
        columns: traced(rows, Tracer { graph, pipe }.plan(rows.logical_plan())),
        inputs: present.map(|(entity, rows)| (entity, traced(&rows, Vec::new()))).collect(),
    }
}

/// The visible columns of `rows`, each with the origins at its position, if there are any.
pub(crate) fn traced(rows: &DataFrame, origins: Vec<Origins>) -> Vec<TracedColumn> {
    let origins = origins.into_iter().chain(std::iter::repeat(Origins::new()));
    let columns = rows.schema().fields().iter().zip(origins).filter(|(field, _)| !is_internal(field.name()));
    columns
        .map(|(field, from)| TracedColumn { name: field.name().clone(), ty: type_name(field.data_type()), from })
        .collect()
}

/// Traces the columns of one pipe's plan back to its inputs.
struct Tracer<'a> {
    graph: &'a Graph,
    pipe: &'a Pipe,
}

impl Tracer<'_> {
    /// The input that `plan` is. A user may give an input's name to something made of it, so only
    /// the innermost use counts. A view holds its own inputs, which may be the pipe's too.
    fn input(&self, plan: &LogicalPlan) -> Option<&Input> {
        let named = |plan: &LogicalPlan| match plan {
            LogicalPlan::SubqueryAlias(alias) => {
                self.pipe.inputs.iter().find(|input| input.name == alias.alias.table())
            }
            _ => None,
        };
        let input = named(plan)?;
        let is_view = self.graph.entity(&input.entity).is_view();
        let is_inner = |node: &LogicalPlan| Ok(named(node).is_some_and(|inner| !is_view || inner.name == input.name));
        (!plan.inputs()[0].exists(is_inner).unwrap_or(false)).then_some(input)
    }

    /// The origins of each column of `plan`.
    fn plan(&self, plan: &LogicalPlan) -> Vec<Origins> {
        let columns = plan.schema().columns();
        if let Some(input) = self.input(plan) {
            let own = |name: String| (!is_internal(&name)).then(|| (input.entity.clone(), name));
            return columns.into_iter().map(|column| own(column.name).into_iter().collect()).collect();
        }
        let below: Vec<_> = plan.inputs().into_iter().map(|input| (input, self.plan(input))).collect();
        let each = |exprs: &[Expr]| exprs.iter().map(|expr| self.expr(expr, &below)).collect::<Vec<_>>();
        match plan {
            LogicalPlan::Projection(projection) => each(&projection.expr),
            LogicalPlan::Distinct(Distinct::On(on)) => each(&on.select_expr),
            LogicalPlan::Window(window) => [below[0].1.clone(), each(&window.window_expr)].concat(),
            LogicalPlan::Aggregate(aggregate) => {
                let keys = grouping_set_to_exprlist(&aggregate.group_expr).unwrap_or_default();
                let mut origins: Vec<_> = keys.into_iter().map(|key| self.expr(key, &below)).collect();
                // Grouping sets add a column that tells them apart.
                origins.resize(columns.len() - aggregate.aggr_expr.len(), Origins::new());
                [origins, each(&aggregate.aggr_expr)].concat()
            }
            LogicalPlan::Unnest(unnest) => {
                unnest.dependency_indices.iter().map(|&at| below[0].1.get(at).cloned().unwrap_or_default()).collect()
            }
            LogicalPlan::Union(_) | LogicalPlan::RecursiveQuery(_) | LogicalPlan::SubqueryAlias(_) => (0..columns
                .len())
                .map(|at| below.iter().filter_map(|(_, origins)| origins.get(at)).flatten().cloned().collect())
                .collect(),
            _ => each(&columns.into_iter().map(Expr::Column).collect::<Vec<_>>()),
        }
    }

    fn expr(&self, expr: &Expr, below: &[(&LogicalPlan, Vec<Origins>)]) -> Origins {
        let mut found = Origins::new();
        let _ = expr.apply(|expr| {
            match expr {
                Expr::Column(column) => {
                    let mut inputs = below.iter();
                    let origins = inputs.find_map(|(plan, all)| all.get(plan.schema().maybe_index_of_column(column)?));
                    found.extend(origins.into_iter().flatten().cloned());
                }
                Expr::ScalarSubquery(query) => found.extend(self.plan(&query.subquery).into_iter().flatten()),
                Expr::InSubquery(test) => found.extend(self.plan(&test.subquery.subquery).into_iter().flatten()),
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        });
        found
    }
}
