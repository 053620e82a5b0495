//! PostgreSQL: its tables, its log, and exports to it.

mod catalog;
mod connect;
mod copy_text;
mod export;
mod log;
mod snapshot;
mod tls;

use std::sync::Arc;

use async_trait::async_trait;
use kindling_base::error::Result;
use kindling_core::source::Source;

pub(crate) use self::export::PostgresTarget;
use self::log::PostgresLog;
use self::snapshot::PostgresSnapshot;
use crate::log::Log;
use crate::server::{Dialect, Server, Snapshot};

pub(crate) struct Postgres {
    source: Source,
    log: Option<PostgresLog>,
}

impl Postgres {
    pub(crate) fn new(source: &Source) -> Self {
        Self { source: source.clone(), log: source.fetch_options.changes.then(|| PostgresLog::new(source)) }
    }
}

#[async_trait]
impl Server for Postgres {
    async fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        let mut snapshot = PostgresSnapshot::open(&self.source).await?;
        if self.log.is_some() {
            log::as_changes(&mut snapshot, 0).await?;
        }
        Ok(Arc::new(snapshot))
    }

    fn log(&self) -> Option<&dyn Log> {
        self.log.as_ref().map(|log| log as _)
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A literal that means `text` under every setting.
fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

struct PostgresDialect;

impl Dialect for PostgresDialect {
    fn text(&self, text: &str) -> String {
        literal(text)
    }

    fn timestamp(&self, time: &str) -> String {
        format!("TIMESTAMPTZ '{time}+00'")
    }

    fn hash(&self, values: &[&str]) -> String {
        format!("(hashtextextended(ROW({})::text COLLATE \"C\", 0) & {})", values.join(", "), (1_u64 << 60) - 1)
    }

    fn sends_hex(&self) -> bool {
        true
    }
}
