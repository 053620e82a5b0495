//! Applies the dialect's rewrites and DataFusion's coercions together, from the leaves up.
//!
//! Each rewrite thus sees the final types of its operands. The optimizer changes no type of a resolved plan.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRewriter};
use datafusion::common::{DFSchema, DFSchemaRef, ExprSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;

use crate::define::expand_macro;
use crate::dialect::DIALECT;

pub(crate) const NAME: &str = "kindling_dialect";

/// Gives `plan` its final types and the dialect's meaning. Its columns keep their names. Resolving twice changes nothing.
pub fn resolve(plan: LogicalPlan) -> Result<LogicalPlan> {
    resolve_plan(plan, &[])
}

/// The same for an expression over the columns of `schema`.
pub(crate) fn resolve_expression(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    Scope { schema, outer: &[] }.resolve(expr)
}

/// [`resolve`] as the first rule of the analyzer.
#[derive(Debug)]
pub(crate) struct Resolve;

impl AnalyzerRule for Resolve {
    fn name(&self) -> &str {
        NAME
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        resolve(plan)
    }
}

/// `outer` holds the columns of the queries around `plan`, the nearest last.
#[recursive::recursive]
fn resolve_plan(plan: LogicalPlan, outer: &[&DFSchema]) -> Result<LogicalPlan> {
    // The right side of a lateral join sees the columns of the left.
    let mut left: Option<DFSchemaRef> = None;
    let is_join = matches!(plan, LogicalPlan::Join(_));
    let plan = plan.map_children(|input| {
        let scopes: Vec<_> = outer.iter().copied().chain(left.as_deref()).collect();
        let input = resolve_plan(input, &scopes)?;
        left = is_join.then(|| input.schema().clone());
        Ok(Transformed::yes(input))
    })?;
    let plan = plan.data;

    let schema = match &plan {
        LogicalPlan::TableScan(scan) => {
            DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?
        }
        _ => merge_schema(&plan.inputs()),
    };
    let scope = Scope { schema: &schema, outer };
    let names = NamePreserver::new(&plan);
    let plan = match plan {
        // Its expressions only name its input's columns, and cannot be replaced.
        LogicalPlan::Unnest(_) => plan,
        LogicalPlan::Subquery(subquery) => LogicalPlan::Subquery(with_outer_references(subquery)),
        _ => {
            let resolve = |expr: Expr| {
                let name = names.save(&expr);
                Ok(Transformed::yes(name.restore(scope.resolve(expr)?)))
            };
            // Each member of a grouping set is a column of its own.
            let resolved = plan.map_expressions(|expr| match expr {
                Expr::GroupingSet(_) => expr.map_children(resolve),
                _ => resolve(expr),
            });
            resolved?.data
        }
    };
    for rewrite in &DIALECT.plan_rewrites {
        if let Some(replacement) = rewrite(&plan)? {
            return resolve_plan(replacement, outer);
        }
    }
    TypeCoercionRewriter::new(&schema).coerce_plan(plan)?.recompute_schema()
}

fn with_outer_references(subquery: Subquery) -> Subquery {
    Subquery { outer_ref_columns: subquery.subquery.all_out_ref_exprs(), ..subquery }
}

/// The columns that an expression can name.
struct Scope<'a> {
    schema: &'a DFSchema,
    outer: &'a [&'a DFSchema],
}

impl Scope<'_> {
    fn resolve(&self, expr: Expr) -> Result<Expr> {
        Ok(expr.transform_up(|expr| self.resolve_node(expr).map(Transformed::yes))?.data)
    }

    /// Resolves an expression whose operands are resolved.
    fn resolve_node(&self, mut expr: Expr) -> Result<Expr> {
        match &mut expr {
            Expr::Column(_) | Expr::Alias(_) => return Ok(expr),
            // It carries the type that its column had before that was resolved.
            Expr::OuterReferenceColumn(field, column) => {
                if let Some(found) = self.outer.iter().rev().find_map(|schema| schema.field_from_column(column).ok()) {
                    *field = found.clone();
                }
            }
            Expr::ScalarSubquery(subquery) => self.resolve_subquery(subquery)?,
            Expr::Exists(exists) => self.resolve_subquery(&mut exists.subquery)?,
            Expr::InSubquery(test) => self.resolve_subquery(&mut test.subquery)?,
            Expr::SetComparison(test) => self.resolve_subquery(&mut test.subquery)?,
            _ => {}
        }
        for rewrite in std::iter::once(&(expand_macro as _)).chain(&DIALECT.expr_rewrites) {
            if let Some(replacement) = rewrite(&expr, self.schema)? {
                return self.resolve(replacement);
            }
        }
        let coerced = TypeCoercionRewriter::new(self.schema).f_up(expr)?.data;
        // A function's type may depend on an argument being a literal, as that of `round` does.
        Ok(coerced.map_children(|operand| Ok(crate::numbers::fold_literal_cast(operand)))?.data)
    }

    fn resolve_subquery(&self, subquery: &mut Subquery) -> Result<()> {
        let scopes: Vec<_> = self.outer.iter().copied().chain([self.schema]).collect();
        subquery.subquery = Arc::new(resolve_plan(LogicalPlan::clone(&subquery.subquery), &scopes)?);
        *subquery = with_outer_references(subquery.clone());
        Ok(())
    }
}
