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
use futures::FutureExt;

use crate::error::{Error, Kind, Result};

tokio::task_local! {
    /// The session of the pipe whose code is running, for a `sql!` that captures no frame.
    pub(crate) static SESSION: SessionContext;
}

const WOULD_WRITE: &str = "this SQL would write; only queries can be run, and only pipes write";

fn only_reads(statement: &Statement) -> bool {
    match statement {
        Statement::Explain(explain) => only_reads(&explain.statement),
        Statement::Statement(inner) => {
            matches!(**inner, ast::Statement::Query(_) | ast::Statement::ExplainTable { .. })
        }
        _ => false,
    }
}

/// The tables that `query` reads.
pub(crate) fn tables_of(state: &SessionState, query: &str) -> Result<Vec<TableReference>> {
    let statement = state.sql_to_statement(query, &state.config_options().sql_parser.dialect)?;
    // It is refused before its tables are looked up, since what it would create is no entity.
    if !only_reads(&statement) {
        return Err(Kind::Usage.error(WOULD_WRITE));
    }
    let mut tables = state.resolve_table_references(&statement)?;
    tables.retain(|table| !state.table_functions().contains_key(&table.to_string()));
    Ok(tables)
}

/// Plans a query that only reads, and sees nothing but `tables`.
pub(crate) fn plan(
    mut state: SessionState,
    query: &str,
    tables: Vec<(TableReference, DataFrame)>,
) -> Result<DataFrame> {
    let defaults = state.config_options().catalog.clone();
    let catalogs = MemoryCatalogProviderList::new();
    let schema_of = |table: &TableReference| -> Result<_> {
        let (outer, inner) =
            (table.catalog().unwrap_or(&defaults.default_catalog), table.schema().unwrap_or(&defaults.default_schema));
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

    // Planning is async for the sake of remote catalogs. This one is in memory, and never waits.
    let planned = state.create_logical_plan(query).now_or_never();
    let plan = planned.ok_or_else(|| Error::msg("this SQL cannot be planned without I/O"))??;
    let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only.verify_plan(&plan).map_err(|_| Kind::Usage.error(WOULD_WRITE))?;
    Ok(DataFrame::new(state, plan))
}

/// Binds each `$name` in `frame` to the text that `value` gives: as a number or a boolean, if it is plainly one.
pub(crate) fn with_parameters(frame: DataFrame, value: impl Fn(&str) -> Result<String>) -> Result<DataFrame> {
    let typed = |text: String| match (text.parse::<i64>(), text.parse::<f64>(), text.parse::<bool>()) {
        (Ok(number), ..) if number.to_string() == text => ScalarValue::from(number),
        (Err(_), Ok(number), _) if number.is_finite() => number.into(),
        (.., Ok(flag)) => flag.into(),
        _ => text.into(),
    };
    let names = frame.logical_plan().get_parameter_names()?;
    let values =
        names.iter().map(|name| name.trim_start_matches('$')).map(|name| Ok((name.to_owned(), typed(value(name)?))));
    let values = values.collect::<Result<Vec<_>>>()?;
    Ok(if values.is_empty() { frame } else { frame.with_param_values(values)? })
}

/// Plans one expression over the columns of `frame`.
pub(crate) fn expression(frame: &DataFrame, sql: &str) -> Result<Expr> {
    frame.parse_sql_expr(sql).map_err(|error| Error::from(error).with_kind(Kind::Plan).within(format!("in `{sql}`")))
}

/// What `sql!` makes of a captured variable.
pub enum Bound {
    /// A table.
    Table(Box<DataFrame>),
    /// A parameter.
    Value(ScalarValue),
}

/// A value that `sql!` can capture.
#[diagnostic::on_unimplemented(
    message = "`sql!` cannot bind a `{Self}`",
    label = "neither a table nor a SQL value",
    note = "it takes a DataFrame, a bool, a number, a string, a chrono date or time, a ScalarValue, or an Option of a value"
)]
pub trait SqlArgument {
    /// The table or parameter that stands for the value.
    fn bind(&self) -> Bound;
}

/// A value that `sql!` binds as a parameter.
pub trait SqlValue {
    /// The value, or else a null of its type.
    fn scalar(value: Option<&Self>) -> ScalarValue;
}

macro_rules! sql_values {
    ($($ty:ty => $variant:ident($convert:expr $(, $rest:expr)*),)*) => {$(
        impl SqlValue for $ty {
            fn scalar(value: Option<&Self>) -> ScalarValue {
                ScalarValue::$variant(value.map($convert) $(, $rest)*)
            }
        }

        #[diagnostic::do_not_recommend]
        impl SqlArgument for $ty {
            fn bind(&self) -> Bound {
                Bound::Value(SqlValue::scalar(Some(self)))
            }
        }
    )*};
}

sql_values! {
    bool => Boolean(|v| *v),
    i8 => Int8(|v| *v),
    i16 => Int16(|v| *v),
    i32 => Int32(|v| *v),
    i64 => Int64(|v| *v),
    isize => Int64(|v| *v as i64),
    u8 => UInt8(|v| *v),
    u16 => UInt16(|v| *v),
    u32 => UInt32(|v| *v),
    u64 => UInt64(|v| *v),
    usize => UInt64(|v| *v as u64),
    f32 => Float32(|v| *v),
    f64 => Float64(|v| *v),
    str => Utf8(str::to_owned),
    String => Utf8(String::clone),
    Vec<u8> => Binary(Vec::clone),
    chrono::NaiveDate => Date32(chrono::NaiveDate::to_epoch_days),
    chrono::DateTime<chrono::Utc> => TimestampMicrosecond(chrono::DateTime::timestamp_micros, Some("UTC".into())),
}

impl<T: SqlValue + ?Sized> SqlValue for &T {
    fn scalar(value: Option<&Self>) -> ScalarValue {
        T::scalar(value.copied())
    }
}

#[diagnostic::do_not_recommend]
impl<T: SqlValue> SqlArgument for Option<T> {
    fn bind(&self) -> Bound {
        Bound::Value(T::scalar(self.as_ref()))
    }
}

#[diagnostic::do_not_recommend]
impl<T: SqlArgument + ?Sized> SqlArgument for &T {
    fn bind(&self) -> Bound {
        T::bind(self)
    }
}

#[diagnostic::do_not_recommend]
impl SqlArgument for ScalarValue {
    fn bind(&self) -> Bound {
        Bound::Value(self.clone())
    }
}

#[diagnostic::do_not_recommend]
impl SqlArgument for DataFrame {
    fn bind(&self) -> Bound {
        Bound::Table(Box::new(self.clone()))
    }
}

/// Plans `pieces`, with the argument at each of `slots` between them.
pub fn sql(pieces: &[&str], slots: &[usize], arguments: Vec<(&str, Bound)>) -> Result<DataFrame> {
    let (mut tables, mut values, mut spellings) = (Vec::new(), Vec::new(), Vec::new());
    for (name, argument) in arguments {
        spellings.push(match argument {
            Bound::Table(frame) => {
                tables.push((TableReference::bare(name), *frame));
                format!("\"{name}\"")
            }
            Bound::Value(value) => {
                values.push(value);
                format!("${}", values.len())
            }
        });
    }
    let mut query = String::new();
    for (at, piece) in pieces.iter().enumerate() {
        query.extend([*piece, slots.get(at).map_or("", |&slot| &spellings[slot])]);
    }
    let state = SESSION.try_with(SessionContext::state).unwrap_or_else(|_| match tables.first() {
        Some((_, frame)) => frame.clone().into_parts().0,
        None => SessionContext::new().state(),
    });
    let frame = plan(state, &query, tables)?;
    Ok(if values.is_empty() { frame } else { frame.with_param_values(values)? })
}
