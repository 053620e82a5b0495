//! All that Kindling adds to DataFusion's SQL, in one place.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

use datafusion::common::{DFSchema, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::planner::{ExprPlanner, RelationPlanner, TypePlanner};
use datafusion::logical_expr::{AggregateUDF, Expr, LogicalPlan, ScalarUDF};
use datafusion::optimizer::Analyzer;
use datafusion::sql::sqlparser::ast;

use crate::resolve::{Resolve, resolve_expression};

/// The registration of each topic. Rewrites are tried in this order.
const TOPICS: &[fn(&mut Dialect)] = &[
    crate::types::register,
    crate::numbers::register,
    crate::functions::register,
    crate::time::register,
    crate::subqueries::register,
    crate::relations::register,
];

pub(crate) static DIALECT: LazyLock<Dialect> = LazyLock::new(|| {
    let mut dialect = Dialect::default();
    TOPICS.iter().for_each(|register| register(&mut dialect));
    dialect
});

/// Gives the replacement of an expression whose operands are resolved, or `None` to leave it.
///
/// The replacement is resolved in its turn, and a plan may be resolved again. So a rewrite must leave its own result alone.
pub(crate) type ExprRewrite = fn(&Expr, &DFSchema) -> Result<Option<Expr>>;

/// The same for a step of a plan, whose inputs and expressions are resolved.
pub(crate) type PlanRewrite = fn(&LogicalPlan) -> Result<Option<LogicalPlan>>;

/// What the topics have registered.
#[derive(Default)]
pub(crate) struct Dialect {
    /// Called on each parsed expression, after its operands.
    pub(crate) expression_syntax: Vec<fn(&mut ast::Expr) -> Result<()>>,
    /// Called on each parsed query, after those within it.
    pub(crate) query_syntax: Vec<fn(&mut ast::Query) -> Result<()>>,
    /// Aggregates that are rewritten to other calls just before a query is planned.
    pub(crate) aggregate_syntax: Vec<crate::functions::AggregateSyntax>,
    /// The name and kind of each function that only the other rewrites of syntax, or a planner, know.
    pub(crate) syntax_names: Vec<(&'static str, &'static str)>,
    /// Functions that only the SQL planner knows, and that `resolve` expands. One may hide a function of DataFusion's.
    pub(crate) macros: Vec<Arc<ScalarUDF>>,
    /// Functions that are executed. Executors find them by name, so none may have the name of one of DataFusion's.
    pub(crate) functions: Vec<Arc<ScalarUDF>>,
    pub(crate) aggregates: Vec<Arc<AggregateUDF>>,
    /// They are asked before DataFusion's own.
    pub(crate) expr_planners: Vec<Arc<dyn ExprPlanner>>,
    pub(crate) relation_planners: Vec<Arc<dyn RelationPlanner>>,
    pub(crate) type_planner: Option<Arc<dyn TypePlanner>>,
    pub(crate) expr_rewrites: Vec<ExprRewrite>,
    pub(crate) plan_rewrites: Vec<PlanRewrite>,
}

/// Adds the dialect to a session that has DataFusion's default features.
pub fn install(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    builder.scalar_functions().get_or_insert_default().extend(DIALECT.functions.iter().cloned());
    builder.aggregate_functions().get_or_insert_default().extend(DIALECT.aggregates.iter().cloned());
    builder.expr_planners().get_or_insert_default().splice(0..0, DIALECT.expr_planners.iter().cloned());
    builder.relation_planners().get_or_insert_default().extend(DIALECT.relation_planners.iter().cloned());
    // The mark that a join makes of an `EXISTS` is nullable only in the physical plan, and grouping by it would be refused.
    builder.config().get_or_insert_default().options_mut().execution.skip_physical_aggregate_schema_check = true;
    builder.type_planner().clone_from(&DIALECT.type_planner);
    builder.analyzer().get_or_insert_with(Analyzer::new).rules.insert(0, Arc::new(Resolve));
    crate::optimizer::guard(&mut builder);
    builder
}

/// Whether `name` is a function of DataFusion's or of the dialect's, and so is none that a user wrote.
pub fn is_built_in(name: &str) -> bool {
    static NAMES: LazyLock<HashSet<String>> = LazyLock::new(|| {
        let state = install(SessionStateBuilder::new().with_default_features()).build();
        let names = state.scalar_functions().keys().chain(state.aggregate_functions().keys());
        names.chain(state.window_functions().keys()).cloned().collect()
    });
    NAMES.contains(name)
}

/// What `name()` stands for, if that is a macro. It tells whether such a call asks for the time.
pub fn expand_without_arguments(name: &str) -> Option<Expr> {
    let function = DIALECT.macros.iter().find(|function| function.name() == name)?;
    resolve_expression(function.call(Vec::new()), &DFSchema::empty()).ok()
}
