//! What an expression uses: columns, functions and subqueries.

use std::ops::ControlFlow;
use std::ptr;

use kindling_core::words;
use sqlparser::ast::{self, AccessExpr, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Visit, Visitor};

use crate::built_ins::{Kind, built_ins, is_built_in};
use crate::from::last_part;
use crate::scope::Name;

/// The uses in some syntax. Those within its subqueries are not among them.
#[derive(Default)]
pub(crate) struct Uses {
    pub(crate) columns: Vec<ColumnUse>,
    pub(crate) other_functions: Vec<Name>,
    pub(crate) subqueries: Vec<ast::Query>,
    pub(crate) has_aggregate: bool,
    pub(crate) has_window: bool,
    pub(crate) has_captured: bool,
}

/// One mention of a column.
pub(crate) struct ColumnUse {
    /// The names between the dots. There is at least one.
    pub(crate) path: Vec<Name>,
    pub(crate) is_aggregated: bool,
    /// Whether it is an argument of a function that is not built in.
    pub(crate) is_in_other_function: bool,
}

impl Uses {
    pub(crate) fn of(syntax: &impl Visit) -> Self {
        let mut collector = Collector::default();
        let _ = syntax.visit(&mut collector);
        collector.uses
    }
}

/// The names of `expr`, if it is only names with dots between them.
pub(crate) fn path_of(expr: &Expr) -> Option<Vec<Name>> {
    match expr {
        Expr::Identifier(name) => Some(vec![Name::of(name)]),
        Expr::CompoundIdentifier(path) => Some(path.iter().map(Name::of).collect()),
        Expr::Nested(inner) => path_of(inner),
        _ => None,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    Aggregate,
    NotBuiltIn,
    Plain,
}

#[derive(Default)]
struct Collector {
    uses: Uses,
    /// How many subqueries deep the visit is.
    depth: usize,
    /// The calls that the visit is within.
    calls: Vec<Call>,
    /// The expressions that look like columns, and are fields or units. The visitor knows them only by their addresses.
    not_columns: Vec<*const Expr>,
    lambda_parameters: Vec<String>,
}

impl Collector {
    fn column(&mut self, path: Vec<Name>) {
        match &path[..] {
            [name] if name.is_captured => self.uses.has_captured = true,
            [first, ..] if self.lambda_parameters.contains(&first.text) || first.text.starts_with('@') => {}
            _ => self.uses.columns.push(ColumnUse {
                path,
                is_aggregated: self.calls.contains(&Call::Aggregate),
                is_in_other_function: self.calls.contains(&Call::NotBuiltIn),
            }),
        }
    }

    fn call(&mut self, call: &ast::Function) -> Call {
        // Without parentheses, it is a word such as `current_date`.
        let (Some(name), FunctionArguments::List(list)) = (last_part(&call.name), &call.args) else {
            return Call::Plain;
        };
        let mut arguments = Vec::new();
        for argument in &list.args {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => arguments.push(value),
                FunctionArg::ExprNamed { name, .. } => self.not_columns.push(name),
                _ => {}
            }
        }
        let is_unit =
            |value: &&&Expr| matches!(value, Expr::Identifier(word) if is_built_in(Kind::Unit, &Name::of(word).text));
        let units = unit_positions(&name.text, arguments.len()).iter().filter_map(|at| arguments.get(*at));
        self.not_columns.extend(units.filter(is_unit).map(|unit| ptr::from_ref(*unit)));

        let is = |kind| is_built_in(kind, &name.text);
        self.uses.has_window |= call.over.is_some();
        if ![Kind::Scalar, Kind::Aggregate, Kind::Window, Kind::Table].into_iter().any(is) {
            let aggregates: Vec<_> = built_ins(Kind::Aggregate).iter().collect();
            let may_be_aggregate = words::nearest(&name.text, &aggregates).is_some();
            self.uses.other_functions.push(name);
            // Another engine's lambda parses as the `->` of JSON. The unknown function is mistake enough.
            for argument in arguments {
                if let Expr::BinaryOp { left, op: ast::BinaryOperator::Arrow, right } = argument
                    && let Expr::Identifier(parameter) = &**left
                    && !matches!(**right, Expr::Value(_))
                {
                    self.lambda_parameters.push(Name::of(parameter).text);
                }
            }
            return if may_be_aggregate { Call::Aggregate } else { Call::NotBuiltIn };
        }
        if !is(Kind::Aggregate) || call.over.is_some() {
            return Call::Plain;
        }
        self.uses.has_aggregate |= !is(Kind::Scalar);
        Call::Aggregate
    }
}

/// Where a function of times may have a unit as a bare word, as in `datediff(day, ordered, shipped)`.
fn unit_positions(function: &str, arguments: usize) -> &'static [usize] {
    match (function, arguments) {
        ("date_diff" | "timestamp_diff", 3) => &[0, 2],
        ("last_day", 2) => &[1],
        ("date_trunc" | "datetrunc" | "date_part" | "datepart", 2) => &[0],
        (_, 3) if function.starts_with("date") || function.starts_with("time") => &[0],
        _ => &[],
    }
}

impl Visitor for Collector {
    type Break = ();

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        if self.depth == 0 {
            self.uses.subqueries.push(query.clone());
        }
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        match expr {
            _ if self.depth > 0 => {}
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) if !self.not_columns.contains(&ptr::from_ref(expr)) => {
                path_of(expr).into_iter().for_each(|path| self.column(path));
            }
            // The parser takes each part of `a.b[1].c` for an expression.
            Expr::CompoundFieldAccess { root, access_chain } => {
                let field = |access: &'_ AccessExpr| {
                    if let AccessExpr::Dot(field) = access { Some(ptr::from_ref(field)) } else { None }
                };
                self.not_columns.extend(access_chain.iter().filter_map(field));
                if let Expr::Identifier(first) = &**root {
                    let fields = access_chain.iter().map_while(|access| match access {
                        AccessExpr::Dot(Expr::Identifier(field)) => Some(field),
                        _ => None,
                    });
                    self.not_columns.push(&**root);
                    self.column(std::iter::once(first).chain(fields).map(Name::of).collect());
                }
            }
            Expr::Lambda(lambda) => {
                self.lambda_parameters.extend(lambda.params.iter().map(|parameter| Name::of(&parameter.name).text));
            }
            Expr::Function(call) => {
                let call = self.call(call);
                self.calls.push(call);
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        if self.depth == 0 && matches!(expr, Expr::Function(_)) {
            self.calls.pop();
        }
        ControlFlow::Continue(())
    }
}
