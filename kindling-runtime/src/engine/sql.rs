//! SQL over frames: what `sql!`, the `sql` rule and the `sql` command share.

use std::sync::Arc;

use datafusion::catalog::{
    CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList, MemorySchemaProvider,
};
use datafusion::common::{ScalarValue, TableReference};
use datafusion::execution::SessionState;
use datafusion::prelude::{DataFrame, Expr, SQLOptions, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use kindling_base::error::{Error, ErrorKind, Result};

use super::captured::Captures;
use super::sql_place::SqlPlace;

tokio::task_local! {
    /// The session of the pipe whose code is running, for a `sql!` that captures no frame.
    pub(crate) static SESSION: SessionContext;
}

const WOULD_WRITE: &str = "this SQL would write; only queries can be run, and only pipes write";

fn only_reads(statement: &Statement) -> bool {
    match statement {
        Statement::Explain(explain) => only_reads(&explain.statement),
        Statement::Statement(inner) => {
            matches!(
                **inner,
                ast::Statement::Query(_) | ast::Statement::ExplainTable { .. } | ast::Statement::ShowFunctions { .. }
            )
        }
        _ => false,
    }
}

/// The tables that `query` reads.
pub(crate) fn tables_of(state: &SessionState, query: &str) -> Result<Vec<TableReference>> {
    let statement = kindling_sql::parse(query)?;
    // It is refused before its tables are looked up, since what it would create is no entity.
    if !only_reads(&statement) {
        return Err(ErrorKind::Usage.error(WOULD_WRITE));
    }
    Ok(kindling_sql::tables_of(state, &statement)?)
}

/// Plans a query that only reads, and sees nothing but `tables`.
pub(crate) fn plan(state: SessionState, query: &str, tables: Vec<(TableReference, DataFrame)>) -> Result<DataFrame> {
    resolved(plan_with_placeholders(state, query, tables, Captures::default())?)
}

/// The same for a query in a pipe, whose placeholders `bind` fills in. An error names its `place`.
pub(crate) fn plan_of_pipe(
    state: SessionState,
    query: &str,
    place: &SqlPlace,
    tables: Vec<(TableReference, DataFrame)>,
    captures: Captures,
    bind: impl FnOnce(DataFrame) -> Result<DataFrame>,
) -> Result<DataFrame> {
    place.note(&state);
    let planned = plan_with_placeholders(state, query, tables, captures).and_then(bind).and_then(resolved);
    planned.map_err(|error| place.locate(error).with_kind(ErrorKind::Plan))
}

/// `frame` with its final types, and with the meaning that Kindling's dialect gives its expressions.
pub(crate) fn resolved(frame: DataFrame) -> Result<DataFrame> {
    let (state, plan) = frame.into_parts();
    Ok(DataFrame::new(state, kindling_sql::resolve(plan)?))
}

fn plan_with_placeholders(
    mut state: SessionState,
    query: &str,
    tables: Vec<(TableReference, DataFrame)>,
    captures: Captures,
) -> Result<DataFrame> {
    let defaults = state.config_options().catalog.clone();
    let catalogs = MemoryCatalogProviderList::new();
    let schema_of = |table: &TableReference| -> Result<_> {
        let outer = table.catalog().unwrap_or(&defaults.default_catalog);
        let inner = table.schema().unwrap_or(&defaults.default_schema);
        let catalog = catalogs.catalog(outer).unwrap_or_else(|| Arc::new(MemoryCatalogProvider::new()));
        let schema = catalog.schema(inner).unwrap_or_else(|| Arc::new(MemorySchemaProvider::new()));
        catalog.register_schema(inner, schema.clone())?;
        catalogs.register_catalog(outer.to_owned(), catalog);
        Ok(schema)
    };
    schema_of(&TableReference::bare(""))?;
    for (table, frame) in tables {
        schema_of(&table)?.register_table(table.table().to_owned(), frame.into_view())?;
    }
    state.register_catalog_list(Arc::new(catalogs));

    let mut statement = kindling_sql::parse(query)?;
    // The frame's own state must not keep the captures, or a later query over it would find them among its own.
    let mut planner = state.clone();
    captures.apply(&mut statement, &mut planner)?;
    let plan = kindling_sql::plan(&planner, statement)?;
    let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only.verify_plan(&plan).map_err(|_| ErrorKind::Usage.error(WOULD_WRITE))?;
    Ok(DataFrame::new(state, plan))
}

/// Binds each `$name` in `frame` to the text that `value` gives: as a number or a boolean, if it is plainly one.
pub(crate) fn with_parameters(frame: DataFrame, value: impl Fn(&str) -> Result<String>) -> Result<DataFrame> {
    let typed = |text: String| match (kindling_sql::number_literal(&text), text.parse::<bool>()) {
        // A code such as `007` keeps its zeros.
        (Some(ScalarValue::Int64(Some(number))), _) if number.to_string() != text => text.into(),
        (Some(number), _) => number,
        (None, Ok(flag)) => flag.into(),
        (None, Err(_)) => text.into(),
    };
    let names = frame.logical_plan().get_parameter_names()?;
    let values =
        names.iter().map(|name| name.trim_start_matches('$')).map(|name| Ok((name.to_owned(), typed(value(name)?))));
    let values = values.collect::<Result<Vec<_>>>()?;
    Ok(if values.is_empty() { frame } else { frame.with_param_values(values)? })
}

/// Plans one expression over the columns of `frame`.
pub(crate) fn expression(frame: &DataFrame, sql: &str) -> Result<Expr> {
    let (state, _) = frame.clone().into_parts();
    kindling_sql::plan_expression(&state, sql, frame.schema(), |_| {})
        .map_err(|error| Error::from(error).with_kind(ErrorKind::Plan).within(format!("in `{sql}`")))
}
