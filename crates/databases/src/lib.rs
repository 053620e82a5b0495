//! Reads the tables of PostgreSQL and MySQL and the log of PostgreSQL, and exports to PostgreSQL. Use it through the
//! `kindling` crate.
//!
//! Values travel in the server's text form, which tables and the log share. So one [`decode::Decoder`] reads them all,
//! and a type that Arrow has no place for arrives as text.
//!
//! Invariant: nothing here knows of pipes or Delta tables.

#![allow(missing_docs, reason = "most items are public only for the other crates of Kindling")]

pub mod decode;
pub mod filter;
pub mod log;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
mod registry;
pub mod selection;
pub mod server;
mod survey;
mod table;
pub mod url;

use std::sync::Arc;

use tokio::sync::OnceCell;

use kindling_base::error::Result;

use self::log::Log;
use self::server::{Server, Snapshot};

pub use self::registry::{check, check_export, export_target, server};
pub use self::survey::{Survey, survey};
pub use self::table::{frame, is_table};

/// A table or a query of a database, as one attempt sees it. It connects when it is first read.
#[derive(Clone)]
pub struct Database {
    server: Arc<dyn Server>,
    snapshot: Arc<OnceCell<Arc<dyn Snapshot>>>,
}

impl Database {
    pub fn new(server: Arc<dyn Server>) -> Self {
        Self { server, snapshot: Arc::default() }
    }

    /// The snapshot that all its reads share.
    pub async fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        self.snapshot.get_or_try_init(|| self.server.snapshot()).await.cloned()
    }

    /// Its log, if the source has `changes`.
    pub fn log(&self) -> Option<&dyn Log> {
        self.server.log()
    }
}
