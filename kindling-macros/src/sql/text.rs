//! Checks SQL at compile time, with the parser that DataFusion uses.

use std::ops::ControlFlow;

use kindling_core::id::struct_name;
use kindling_core::sql::{parse_expression, parse_statements};
use proc_macro2::Span;
use sqlparser::ast::{Expr, Ident, Query, SetExpr, Statement, TableFactor, Visit, Visitor};
use sqlparser::parser::ParserError;
use syn::{Error, Result};

use crate::args::{Name, Value};

/// A name in an expression, such as `amount`, `address.city` or `raw_orders.amount`.
#[derive(Clone)]
pub struct ColumnPath(Vec<Name>);

impl ColumnPath {
    /// The column it starts at, in the entity whose struct is `entity`.
    pub fn column(&self, entity: &str) -> &Name {
        let qualified = self.0.len() > 1 && struct_name(&self.0[0].text) == entity;
        &self.0[usize::from(qualified)]
    }
}

/// Checks one expression, and returns the columns it names.
pub fn expression_columns(value: &Value) -> Result<Vec<ColumnPath>> {
    let names = Names::of(&parse_expression(&value.text()?).map_err(|error| invalid(value.span(), error))?);
    if names.queries > 0 {
        return Err(
            value.error("this SQL sees one row at a time, so it cannot hold a query; use `references` or `sql`")
        );
    }
    let columns = names.columns.into_iter().filter(|path| !names.bound.contains(&path[0]));
    let spanned = |path: Vec<String>| path.into_iter().map(|text| Name { text, span: value.span() }).collect();
    Ok(columns.map(|path| ColumnPath(spanned(path))).collect())
}

/// Checks one query, and returns the tables it reads.
pub fn query_tables(value: &Value) -> Result<Vec<Name>> {
    let names = Names::of(&query(&value.text()?, value.span())?);
    let tables = names.tables.into_iter().filter(|table| !names.bound.contains(table));
    Ok(tables.map(|text| Name { text, span: value.span() }).collect())
}

/// Checks that `text` is one query that only reads.
pub fn query(text: &str, span: Span) -> Result<Query> {
    let statements = parse_statements(text).map_err(|error| invalid(span, error))?;
    match statements.as_slice() {
        [Statement::Query(query)]
            if !matches!(*query.body, SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_)) =>
        {
            Ok((**query).clone())
        }
        _ => Err(Error::new(span, "this SQL must be one query, such as `select … from …`")),
    }
}

fn invalid(span: Span, error: ParserError) -> Error {
    let error = error.to_string();
    Error::new(span, format!("this is not valid SQL. {}", error.trim_start_matches("sql parser error: ")))
}

#[derive(Default)]
struct Names {
    columns: Vec<Vec<String>>,
    tables: Vec<String>,
    /// The names that the SQL defines itself, in a `WITH` or a lambda.
    bound: Vec<String>,
    queries: usize,
}

impl Names {
    fn of(node: &impl Visit) -> Self {
        let mut names = Self::default();
        let _ = node.visit(&mut names);
        names
    }
}

/// DataFusion lower-cases a name unless it is quoted.
fn normalize(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

impl Visitor for Names {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        self.queries += 1;
        let tables = query.with.iter().flat_map(|with| &with.cte_tables);
        self.bound.extend(tables.map(|table| normalize(&table.alias.name)));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, args: None, .. } = table {
            let parts: Vec<_> = name.0.iter().filter_map(|part| part.as_ident()).map(normalize).collect();
            self.tables.push(parts.join("_"));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        match expr {
            Expr::Identifier(ident) => self.columns.push(vec![normalize(ident)]),
            Expr::CompoundIdentifier(path) => self.columns.push(path.iter().map(normalize).collect()),
            // In `a[1].b`, the parser takes the field `b` for an expression too.
            Expr::CompoundFieldAccess { access_chain, .. } => {
                self.bound.extend(access_chain.iter().filter_map(|access| match access {
                    sqlparser::ast::AccessExpr::Dot(Expr::Identifier(field)) => Some(normalize(field)),
                    _ => None,
                }));
            }
            Expr::Lambda(lambda) => self.bound.extend(lambda.params.iter().map(|param| normalize(&param.name))),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
