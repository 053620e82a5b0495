//! The databases that this build can reach. Each needs the Cargo feature that is named after it.

use std::sync::Arc;

use kindling_base::error::{Result, needs_feature};
use kindling_connectors::export::{ExportedTable, Target};
use kindling_core::export::{Export, ExportFormat};
use kindling_core::source::{Format, Source};

use crate::server::Server;

/// The server of a source in a database. It connects when it is first asked for something.
pub fn server(source: &Source) -> Result<Arc<dyn Server>> {
    #[cfg(feature = "postgres")]
    if source.format == Format::Postgres {
        return Ok(Arc::new(crate::postgres::Postgres::new(source)));
    }
    #[cfg(feature = "mysql")]
    if source.format == Format::Mysql {
        return Ok(Arc::new(crate::mysql::Mysql::new(source)));
    }
    Err(needs_feature(source.format))
}

/// Refuses a source in a database that this build cannot read.
pub fn check(source: &Source) -> Result<()> {
    if matches!(source.format, Format::Postgres | Format::Mysql) { server(source).map(drop) } else { Ok(()) }
}

/// Refuses an export to a database that this build cannot write.
pub fn check_export(export: &Export) -> Result<()> {
    let is_off = export.format == ExportFormat::Postgres && !cfg!(feature = "postgres");
    if is_off { Err(needs_feature(export.format)) } else { Ok(()) }
}

/// The target of an export to a database.
#[cfg(feature = "postgres")]
pub fn export_target(export: &Export, table: ExportedTable) -> Result<Box<dyn Target>> {
    Ok(Box::new(crate::postgres::PostgresTarget::new(export, table)?))
}

/// The target of an export to a database.
#[cfg(not(feature = "postgres"))]
pub fn export_target(export: &Export, _: ExportedTable) -> Result<Box<dyn Target>> {
    Err(needs_feature(export.format))
}
