//! What the driver of a database provides.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use kindling_base::error::Result;
use kindling_base::exec::feed::Lazy;

use crate::decode::Decoder;
use crate::log::Log;

/// One table or query on a server.
#[async_trait]
pub trait Server: Send + Sync {
    /// Connects, and pins the rows as they are now.
    async fn snapshot(&self) -> Result<Arc<dyn Snapshot>>;

    /// The table's log, if the source has `changes`.
    fn log(&self) -> Option<&dyn Log> {
        None
    }
}

/// The database at one moment. Any number of reads see the same rows, also at once.
pub trait Snapshot: Send + Sync {
    fn relation(&self) -> &Relation;

    /// Up to `count` conditions that share the rows out among them. It gives none if the server cannot read in parts.
    fn parts(&self, _count: usize) -> Vec<String> {
        Vec::new()
    }

    /// Runs `query`, which selects a value for each column of `decoder`. The steps block, and hold one batch in memory.
    fn read(self: Arc<Self>, query: String, decoder: Decoder) -> Lazy<RecordBatch>;
}

/// A table or a query, as the server describes it.
#[derive(Clone)]
pub struct Relation {
    /// What messages call it.
    pub name: String,
    /// What follows `FROM`.
    pub from: String,
    pub columns: Vec<Column>,
    pub dialect: &'static dyn Dialect,
    /// The server's estimates of its size, or zero.
    pub rows: u64,
    pub bytes: u64,
}

/// A column of a [`Relation`].
#[derive(Clone)]
pub struct Column {
    pub name: String,
    /// The type that it has unless another is declared.
    pub ty: DataType,
    /// The expression that selects it.
    pub select: String,
    /// An expression that the server orders as DataFusion would order the values, if there is one.
    pub ordered: Option<String>,
    /// An expression that is equal to a value at least wherever DataFusion's would be, and that an index can serve.
    pub indexed: Option<String>,
}

impl Column {
    /// A column that no filter is sent for.
    pub fn new(name: &str, ty: DataType, select: String) -> Self {
        Self { name: name.to_owned(), ty, select, ordered: None, indexed: None }
    }
}

/// Where the SQL and the text forms of servers differ.
pub trait Dialect: Send + Sync {
    /// A literal that compares with [`Column::ordered`] as `text` does.
    fn text(&self, text: &str) -> String;

    /// A literal for a time in UTC, which is given as `2024-01-31 08:00:00.000000`.
    fn timestamp(&self, time: &str) -> String;

    /// An expression for a hash of `values` together, from 0 to below 2⁶⁰. Nulls count.
    fn hash(&self, values: &[&str]) -> String;

    /// Whether bytes come as `\x` and hex digits.
    fn sends_hex(&self) -> bool;
}

/// The type of a decimal with these digits. One with more than Delta stores keeps at least 20 before the point.
pub fn decimal(precision: u32, scale: u32) -> DataType {
    if precision <= 38 {
        DataType::Decimal128(precision.max(1) as u8, scale as i8)
    } else {
        DataType::Decimal128(38, scale.min(18) as i8)
    }
}
