//! Finds tables in PostgreSQL's catalog, and gives their columns Arrow types.

use datafusion::arrow::datatypes::DataType;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::types;
use kindling_core::source::TableName;
use kindling_core::words::nearest;
use tokio_postgres::Client;
use tokio_postgres::types::{Kind, Type};

use super::connect::explain;
use super::{PostgresDialect, quoted};
use crate::server::{self, Column, Relation};

/// A table, or a view or the like.
#[derive(Clone)]
pub(super) struct Table {
    pub(super) oid: u32,
    /// Its schema and its name, quoted where SQL needs that.
    pub(super) name: String,
    /// Its `relkind`: `r` for a plain table, `p` for a partitioned one and `m` for a materialized view.
    pub(super) kind: u8,
    /// Whether the user may read all of it, and not only some columns.
    pub(super) is_readable: bool,
}

impl Table {
    /// Looks for the name as it is written, and then in lower case, as SQL would.
    pub(super) async fn find(client: &Client, name: &TableName) -> Result<Option<Self>> {
        let parts: Vec<_> = name.schema.iter().chain([&name.name]).map(|part| quoted(part)).collect();
        let exact = parts.join(".");
        let query = "SELECT c.oid, format('%I.%I', n.nspname, c.relname), c.relkind, has_table_privilege(c.oid, 'SELECT') \
                     FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
                     WHERE c.oid = coalesce(to_regclass($1), to_regclass($2))";
        let found = client.query_typed(query, &[(&exact, Type::TEXT), (&exact.to_lowercase(), Type::TEXT)]).await;
        Ok(found.map_err(explain)?.first().map(|row| Self {
            oid: row.get(0),
            name: row.get(1),
            kind: row.get::<_, i8>(2) as u8,
            is_readable: row.get(3),
        }))
    }

    /// As [`find`](Self::find), with an error that offers the nearest name.
    pub(super) async fn require(client: &Client, name: &TableName) -> Result<Self> {
        if let Some(table) = Self::find(client, name).await? {
            return Ok(table);
        }
        let query = "SELECT table_schema::text, table_name::text FROM information_schema.tables \
                     WHERE table_schema NOT IN ('pg_catalog', 'information_schema') LIMIT 10000";
        let tables = client.query_typed(query, &[]).await.map_err(explain)?;
        let full_name = |row: &tokio_postgres::Row| format!("{}.{}", row.get::<_, &str>(0), row.get::<_, &str>(1));
        let names: Vec<_> = tables.iter().map(full_name).collect();
        let namesake = tables.iter().position(|row| row.get::<_, &str>(1) == name.name).map(|at| names[at].as_str());
        let wanted = format!("{}.{}", name.schema.as_deref().unwrap_or("public"), name.name);
        let advice = match namesake.or_else(|| nearest(&wanted, &names)) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None => "check its schema, and the database in the `url`".into(),
        };
        Err(ErrorKind::Refused.error(format!("there is no table `{name}`; {advice}")))
    }
}

/// Describes what `from` selects. `name` is what messages call it.
pub(super) async fn describe(client: &Client, name: String, from: String) -> Result<Relation> {
    let statement = client.prepare(&format!("SELECT * FROM {from}")).await.map_err(explain)?;
    let encoding = client.query_typed_one("SHOW server_encoding", &[]).await.map_err(explain)?;
    let columns =
        statement.columns().iter().map(|described| column(described, encoding.get::<_, &str>(0) == "UTF8")).collect();
    Ok(Relation { name, from, columns, dialect: &PostgresDialect, rows: 0, bytes: 0 })
}

/// The bytes of text are in DataFusion's order only if the server `is_utf8`.
fn column(described: &tokio_postgres::Column, is_utf8: bool) -> Column {
    let value = quoted(described.name());
    let ty = described.type_();
    let plain = Column::new(described.name(), arrow_type(ty, described.type_modifier()), value.clone());
    let by_bytes = is_utf8.then(|| format!("{value}::text COLLATE \"C\""));
    match *ty {
        Type::TEXT | Type::VARCHAR => Column { ordered: by_bytes, indexed: is_utf8.then_some(value), ..plain },
        _ if *ty == Type::UUID || matches!(ty.kind(), Kind::Enum(_)) => Column { ordered: by_bytes, ..plain },
        Type::BOOL | Type::INT2 | Type::INT4 | Type::INT8 | Type::NUMERIC => Column { ordered: Some(value), ..plain },
        Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ => Column { ordered: Some(value), ..plain },
        _ => plain,
    }
}

fn arrow_type(ty: &Type, modifier: i32) -> DataType {
    match (ty, ty.kind()) {
        (&Type::BOOL, _) => DataType::Boolean,
        (&Type::INT2, _) => DataType::Int16,
        (&Type::INT4, _) => DataType::Int32,
        (&(Type::INT8 | Type::OID), _) => DataType::Int64,
        (&Type::FLOAT4, _) => DataType::Float32,
        (&Type::FLOAT8, _) => DataType::Float64,
        (&Type::NUMERIC, _) => numeric(modifier),
        (&Type::BYTEA, _) => DataType::Binary,
        (&Type::DATE, _) => DataType::Date32,
        (&(Type::TIMESTAMP | Type::TIMESTAMPTZ), _) => types::timestamp(),
        // These are not written with braces and commas.
        (&(Type::BOX_ARRAY | Type::INT2_VECTOR | Type::OID_VECTOR), _) => types::TEXT,
        (_, Kind::Array(item)) => types::list_of(arrow_type(item, modifier), true),
        (_, Kind::Domain(base)) => arrow_type(base, modifier),
        _ => types::TEXT,
    }
}

/// The type of a `numeric`. Its modifier, less 4, has the precision in its high half and a signed scale in 11 low bits.
fn numeric(modifier: i32) -> DataType {
    if modifier < 4 {
        return server::decimal(u32::MAX, u32::MAX);
    }
    let precision = (modifier - 4) >> 16;
    let scale = (((modifier - 4) & 0x7ff) ^ 0x400) - 0x400;
    server::decimal((precision - scale.min(0)).max(scale) as u32, scale.max(0) as u32)
}
