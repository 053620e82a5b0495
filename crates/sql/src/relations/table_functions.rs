//! `unnest`, `explode`, `generate_series` and `range` as tables, over outer columns and subqueries too.
//!
//! Each is planned as lists that are unnested from one row. If they read outer columns, that is a lateral join.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Column, DFSchema, NullHandling, Result, UnnestOptions, plan_err};
use datafusion::functions::core::greatest;
use datafusion::functions_nested::expr_fn::{array_length, map_keys, map_values, range};
use datafusion::functions_nested::range::{gen_series_udf, range_udf};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlanBuilder, cast, lit};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, TableFactor, Visit, Visitor};

use crate::define::syntax::{call, factors, for_each_join_list, for_each_select, normalized, simple_name, table_alias};
use crate::dialect::Dialect;

const SERIES: [&str; 2] = ["generate_series", "range"];
const EXPLODING: [&str; 3] = ["unnest", "explode", "posexplode"];

pub(super) fn register(dialect: &mut Dialect) {
    dialect.syntax_names.extend([("explode", "table"), ("explode_outer", "table"), ("posexplode", "table")]);
    dialect.expression_syntax.push(rename_explode);
    dialect.query_syntax.push(|query| {
        for_each_select(&mut query.body, |select| {
            join_lateral_views(select)?;
            select.from.iter_mut().try_for_each(|tables| for_each_join_list(tables, claim_functions))
        })
    });
    dialect.relation_planners.push(Arc::new(FunctionPlanner));
}

fn rename_explode(expr: &mut ast::Expr) -> Result<()> {
    if let ast::Expr::Function(call) = expr {
        match simple_name(&call.name).as_deref() {
            Some("explode") => call.name = ast::Ident::new("unnest").into(),
            Some("explode_outer") => call.name = ast::Ident::new("unnest_outer").into(),
            _ => {}
        }
    }
    Ok(())
}

/// Makes a lateral join of each of Spark's `LATERAL VIEW`s.
fn join_lateral_views(select: &mut ast::Select) -> Result<()> {
    for view in std::mem::take(&mut select.lateral_views) {
        let refusal = || plan_err!("LATERAL VIEW follows a table, and takes `explode` or `posexplode`");
        let ast::Expr::Function(ast::Function { name, args: ast::FunctionArguments::List(list), .. }) =
            view.lateral_view
        else {
            return refusal();
        };
        let name = simple_name(&name).unwrap_or_default();
        let function = match name.trim_end_matches("_outer") {
            "unnest" => "explode",
            "posexplode" => "posexplode",
            _ => return refusal(),
        };
        let table = view.lateral_view_name.0.last().and_then(|part| part.as_ident());
        let (Some(tables), Some(table)) = (select.from.last_mut(), table) else { return refusal() };
        let relation = TableFactor::Function {
            lateral: true,
            name: ast::Ident::new(function).into(),
            args: list.args,
            with_ordinality: false,
            alias: Some(table_alias(table.clone(), view.lateral_col_alias)),
        };
        let always = ast::JoinConstraint::On(ast::Expr::value(ast::Value::Boolean(true)));
        let is_outer = view.outer || name.ends_with("_outer");
        let join_operator = if is_outer { ast::JoinOperator::Left(always) } else { ast::JoinOperator::Inner(always) };
        tables.joins.push(ast::Join { relation, global: false, join_operator });
    }
    Ok(())
}

/// Turns the calls that DataFusion cannot plan into the form that [`FunctionPlanner`] takes. A series between
/// constants is left to DataFusion, which streams it.
fn claim_functions(tables: &mut ast::TableWithJoins) -> Result<()> {
    for table in factors(tables) {
        let TableFactor::Table { name, alias, args: Some(call), with_ordinality, .. } = table else { continue };
        let function = simple_name(name).unwrap_or_default();
        let mut reads = Reads::default();
        let _ = call.args.visit(&mut reads);
        let is_computed = reads.column || reads.subquery || *with_ordinality;
        if EXPLODING.contains(&&*function) || (SERIES.contains(&&*function) && is_computed) {
            *table = TableFactor::Function {
                lateral: reads.column,
                name: name.clone(),
                args: std::mem::take(&mut call.args),
                with_ordinality: *with_ordinality,
                alias: alias.take(),
            };
        }
    }
    Ok(())
}

/// What the arguments of a call read. The columns within a subquery do not count.
#[derive(Default)]
struct Reads {
    column: bool,
    subquery: bool,
    depth: usize,
}

impl Visitor for Reads {
    type Break = ();

    fn pre_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.subquery = true;
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<()> {
        self.column |= self.depth == 0 && matches!(expr, ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_));
        ControlFlow::Continue(())
    }
}

#[derive(Debug)]
struct FunctionPlanner;

impl RelationPlanner for FunctionPlanner {
    fn plan_relation(&self, table: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        let Some(call) = Call::of(&table) else { return Ok(RelationPlanning::Original(Box::new(table))) };
        let schema = DFSchema::empty();
        let arguments = call.arguments.iter().map(|argument| context.sql_to_expr(with_list_calls(argument), &schema));
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        let is_constant = !arguments.iter().any(Expr::contains_outer);
        if is_constant && matches!(table, TableFactor::UNNEST { with_ordinality: false, .. }) {
            return Ok(RelationPlanning::Original(Box::new(table)));
        }
        let lists = call.lists(arguments)?;
        let names: Vec<_> = lists.iter().map(|(name, _)| name.clone()).collect();
        let options = UnnestOptions::new().with_null_handling(NullHandling::Drop);
        let plan = LogicalPlanBuilder::empty(true)
            .project(lists.into_iter().map(|(name, list)| list.alias(name)))?
            .unnest_columns_with_options(names.iter().map(Column::new_unqualified).collect(), options)?;
        // An alias may name only the first columns.
        let alias = call.alias.cloned().map(|alias| {
            let rest = names.iter().skip(alias.columns.len()).map(|name| ast::Ident::with_quote('"', name));
            table_alias(alias.name, alias.columns.into_iter().map(|column| column.name).chain(rest).collect())
        });
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan.build()?, alias))))
    }
}

/// `expr` with `make_array(a, b)` for `[a, b]`, in which DataFusion's planner finds no outer column.
fn with_list_calls(expr: &ast::Expr) -> ast::Expr {
    let mut expr = expr.clone();
    let _ = ast::visit_expressions_mut(&mut expr, |part| {
        if let ast::Expr::Array(list) = part {
            *part = call("make_array", std::mem::take(&mut list.elem));
        }
        ControlFlow::<()>::Continue(())
    });
    expr
}

/// A call of one of these functions in `FROM`.
struct Call<'a> {
    function: String,
    arguments: Vec<&'a ast::Expr>,
    with_ordinality: bool,
    alias: Option<&'a ast::TableAlias>,
}

impl<'a> Call<'a> {
    fn of(table: &'a TableFactor) -> Option<Self> {
        let (function, arguments, with_ordinality, alias) = match table {
            TableFactor::UNNEST { alias, array_exprs, with_offset: false, with_ordinality, .. } => {
                ("unnest".to_string(), array_exprs.iter().collect(), with_ordinality, alias)
            }
            TableFactor::Function { name, args, with_ordinality, alias, .. } => {
                let arguments = args.iter().map(|argument| match argument {
                    FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
                    _ => None,
                });
                (simple_name(name)?, arguments.collect::<Option<_>>()?, with_ordinality, alias)
            }
            _ => return None,
        };
        let is_ours = SERIES.contains(&&*function) || EXPLODING.contains(&&*function);
        is_ours.then_some(Self { function, arguments, with_ordinality: *with_ordinality, alias: alias.as_ref() })
    }

    /// The name of each column, and the list of its values.
    fn lists(&self, arguments: Vec<Expr>) -> Result<Vec<(String, Expr)>> {
        let schema = DFSchema::empty();
        let types = arguments.iter().map(|argument| argument.get_type(&schema)).collect::<Result<Vec<_>>>()?;
        let is_list = |ty: &DataType| {
            matches!(ty, DataType::List(_) | DataType::LargeList(_) | DataType::FixedSizeList(..) | DataType::Null)
        };
        let as_list = |(list, ty): (&Expr, &DataType)| match ty {
            DataType::Null => cast(list.clone(), DataType::new_list(DataType::Null, true)),
            _ => list.clone(),
        };
        let mut lists = match (&*self.function, &types[..]) {
            ("generate_series" | "range", [_, ..]) => vec![("value".to_string(), self.series(arguments, &types))],
            ("explode" | "posexplode", [DataType::Map(..)]) => {
                vec![("key".into(), map_keys(arguments[0].clone())), ("value".into(), map_values(arguments[0].clone()))]
            }
            ("explode" | "posexplode", [ty]) if is_list(ty) => vec![("col".into(), as_list((&arguments[0], ty)))],
            ("unnest", [_, ..]) if types.iter().all(is_list) => {
                let first = self.alias.map_or("unnest".to_string(), |alias| normalized(&alias.name));
                let names = std::iter::once(first).chain((2..).map(|place| format!("unnest_{place}")));
                names.zip(arguments.iter().zip(&types).map(as_list)).collect()
            }
            (function, _) => {
                let types: Vec<_> = types.iter().map(DataType::to_string).collect();
                return plan_err!("`{function}` cannot make a table of ({})", types.join(", "));
            }
        };
        let lengths = lists.iter().map(|(_, list)| cast(array_length(list.clone()), DataType::Int64));
        let length = greatest().call(lengths.collect());
        if self.function == "posexplode" {
            let positions = range(lit(0_i64), length.clone(), lit(1_i64));
            lists.insert(0, ("pos".into(), cast(positions, DataType::new_list(DataType::Int32, true))));
        }
        if self.with_ordinality {
            lists.push(("ordinality".into(), range(lit(1_i64), length + lit(1_i64), lit(1_i64))));
        }
        Ok(lists)
    }

    /// A series between dates is one of timestamps, as it is between constants.
    fn series(&self, mut arguments: Vec<Expr>, types: &[DataType]) -> Expr {
        let function = if self.function == "range" { range_udf() } else { gen_series_udf() };
        let item = if types.iter().any(DataType::is_temporal) {
            let zone =
                types.iter().find_map(|ty| if let DataType::Timestamp(_, zone) = ty { zone.clone() } else { None });
            DataType::Timestamp(TimeUnit::Microsecond, zone)
        } else {
            DataType::Int64
        };
        for (bound, _) in arguments.iter_mut().zip(types).take(2).filter(|(_, ty)| item.is_temporal() || ty.is_null()) {
            *bound = cast(std::mem::take(bound), item.clone());
        }
        cast(function.call(arguments), DataType::new_list(item, true))
    }
}
