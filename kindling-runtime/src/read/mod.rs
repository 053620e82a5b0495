//! Turns a source's files, a Delta table, a database or a connector into a frame with the entity's columns.
//!
//! A source's frame may end in the two columns of [`kindling_formats::fault`], which say why a record is malformed. The
//! rules act on them and remove them.

pub(crate) mod connected;
pub(crate) mod table;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Fields;
use datafusion::object_store::path::Path;
use datafusion::prelude::{DataFrame, SessionContext};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::feed;
use kindling_base::storage::{self, Store};
use kindling_base::warnings::Warnings;
use kindling_base::{Locked, types};
use kindling_connectors::{Source, messages};
use kindling_core::entity::Entity;
use kindling_core::source::Format;
use kindling_databases::Database;
use kindling_databases::server::Snapshot;
use kindling_formats::listing::{self, SourceFile};
use kindling_formats::messages::Decoder;
use kindling_formats::split::RowGroupRange;
use kindling_formats::{FileFeed, FileInspection, InferredType, InspectionKind, Options, Scan, infer};

use self::connected::{ConnectorFeed, ConnectorRows};
use crate::delta::{Table, Tables, change_feed};

/// A snapshot of an entity: a table's version, a listing of files, or a database's transaction. One attempt reads the entity only through this.
#[derive(Clone)]
pub(crate) enum Contents {
    Table(Table),
    Files(Arc<Vec<SourceFile>>),
    /// A connector, which has no snapshot: each read may give other rows.
    Connected(Arc<dyn Source>),
    Database(Database),
}

/// The inferred columns of sources that declare none, by entity and listing, so that a run infers them only once.
#[derive(Clone, Default)]
pub(crate) struct InferenceCache(Arc<Mutex<HashMap<String, InferredColumns>>>);

/// The fields of some files, the inferred type to store, and the known columns that one of the files lacks.
type InferredColumns = (Fields, InferredType, Vec<String>);

/// The rows of some files of a source.
pub(crate) struct FileRows {
    pub(crate) rows: DataFrame,
    /// The inferred type to store.
    pub(crate) columns: InferredType,
    /// The columns that were known, and that one of the files lacks.
    pub(crate) lacking: Vec<String>,
}

/// Turns the contents of entities into frames.
#[derive(Clone)]
pub(crate) struct Sources {
    pub(crate) store: Store,
    pub(crate) session: SessionContext,
    pub(crate) warnings: Warnings,
    pub(crate) inferred: InferenceCache,
}

impl Contents {
    /// Opens a source, or else the table at `root`.
    pub(crate) async fn open(tables: &Tables, entity: &Entity, root: &Path, warnings: &Warnings) -> Result<Self> {
        let Some(source) = entity.source() else {
            return Ok(Self::Table(tables.open(root).await?));
        };
        let open = async {
            if source.format != Format::Delta {
                return Ok(Self::Files(Arc::new(listing::list(&tables.store, &entity.id, source, warnings).await?)));
            }
            let table = tables.open(&storage::locate(&source.path)?).await?;
            match table.version() {
                Some(_) => Ok(Self::Table(table)),
                None => Err(ErrorKind::Other.error(format!(
                    "there is no Delta table at `{}`; {}",
                    source.path,
                    listing::WRONG_PATH_ADVICE
                ))),
            }
        };
        open.await.map_err(|error| error.in_entity(&entity.id))
    }

    /// Why there is nothing to read, if that is so.
    pub(crate) fn absence(&self, entity: &Entity) -> Option<String> {
        match self {
            Self::Files(files) => {
                let source = entity.source().filter(|_| files.is_empty())?;
                Some(format!("`{}` is absent: no {} file matches `{}`", entity.id, source.format, source.path))
            }
            Self::Table(table) => {
                table.version().is_none().then(|| format!("`{}` has not been written yet", entity.id))
            }
            Self::Connected(_) | Self::Database(_) => None,
        }
    }
}

impl Sources {
    /// All the rows of `entity`, or an error of kind `Absent`.
    pub(crate) async fn whole(&self, entity: &Entity, contents: &Contents) -> Result<DataFrame> {
        if let Some(reason) = contents.absence(entity) {
            return Err(ErrorKind::Absent.error(reason));
        }
        match contents {
            Contents::Files(files) => Ok(self.files(entity, files.to_vec(), InferredType::default()).await?.rows),
            Contents::Table(table) => {
                let rows = table.frame(&self.session).await?;
                let rows = rows.ok_or_else(|| ErrorKind::Absent.error(table))?;
                let is_change_feed = entity.source().is_some_and(|source| source.fetch_options.changes);
                self.as_declared(
                    entity,
                    if is_change_feed {
                        change_feed::as_inserts(table, rows).map_err(|error| error.in_entity(&entity.id))?
                    } else {
                        rows
                    },
                )
            }
            Contents::Database(database) => {
                let rows = database.snapshot().await.and_then(|snapshot| self.snapshot(entity, snapshot));
                rows.map_err(|error| error.in_entity(&entity.id))
            }
            Contents::Connected(source) => {
                self.connector_frame(entity, &**source, ConnectorRows::all(entity, source.clone()), false)
            }
        }
    }

    /// The rows of one snapshot of a database.
    pub(crate) fn snapshot(&self, entity: &Entity, snapshot: Arc<dyn Snapshot>) -> Result<DataFrame> {
        kindling_databases::frame(&self.session, entity, snapshot, &self.warnings)
    }

    /// The rows of some files of a source. If it declares no columns, it has those that are `known` and any others that
    /// the files have.
    pub(crate) async fn files(&self, entity: &Entity, files: Vec<SourceFile>, known: InferredType) -> Result<FileRows> {
        let mut scan = self.scan(entity)?;
        let mut inferred_type = known;
        let mut lacking = Vec::new();
        if scan.fields.is_empty() {
            let key = format!("{} {} {inferred_type:?}", entity.id, listing::digest(&files));
            let cached = self.inferred.0.locked().get(&key).cloned();
            (scan.fields, inferred_type, lacking) = match cached {
                Some(found) => found,
                None => {
                    let inspection = FileInspection {
                        kind: InspectionKind::Columns,
                        scan: Arc::new(scan.clone()),
                        files: files.clone(),
                    };
                    let found = inspection.run(&self.session).await.and_then(|file_columns| {
                        let lacking = infer::lacking(&file_columns, &inferred_type);
                        infer::columns(&scan, file_columns, inferred_type).map(|(fields, all)| (fields, all, lacking))
                    });
                    found.map_err(|error| error.in_entity(&entity.id))?
                }
            };
            self.inferred.0.locked().insert(key, (scan.fields.clone(), inferred_type.clone(), lacking.clone()));
        }
        let rows = feed::frame(&self.session, Arc::new(FileFeed::new(scan, files, RowGroupRange::WHOLE)?))?;
        Ok(FileRows { rows, columns: inferred_type, lacking })
    }

    /// Checks that each file, or the table, has the declared columns, without reading its rows.
    pub(crate) async fn check_headers(&self, entity: &Entity, contents: &Contents) -> Result<()> {
        if let Contents::Database(database) = contents
            && let Some(log) = database.log()
        {
            return log.check(entity).await.map_err(|error| error.in_entity(&entity.id));
        }
        if entity.columns.is_empty() {
            return Ok(());
        }
        let files = match contents {
            Contents::Table(_) | Contents::Connected(_) | Contents::Database(_) => {
                return self.whole(entity, contents).await.map(drop);
            }
            Contents::Files(files) => files,
        };
        let scan = Arc::new(self.scan(entity)?);
        let files = files.clone();
        tokio::task::spawn_blocking(move || files.iter().try_for_each(|file| scan.check_headers(file))).await?
    }

    /// A hash of each file's content.
    pub(crate) async fn hashes(&self, entity: &Entity, files: Vec<SourceFile>) -> Result<Vec<String>> {
        FileInspection { kind: InspectionKind::Hash, scan: Arc::new(self.scan(entity)?), files }
            .run(&self.session)
            .await
    }

    /// Gives rows of a Delta table the columns that its source declares. A pipe's table is as it was written.
    pub(crate) fn as_declared(&self, entity: &Entity, rows: DataFrame) -> Result<DataFrame> {
        match entity.source() {
            Some(source) if !entity.columns.is_empty() => {
                table::as_declared(entity, source, rows, &self.warnings).map_err(|error| error.in_entity(&entity.id))
            }
            _ => Ok(rows),
        }
    }

    /// A frame of `rows` that were fetched from `source`. With `tells_partitions`, messages have a hidden column for that.
    pub(crate) fn fetched(
        &self,
        entity: &Entity,
        source: &dyn Source,
        rows: Vec<RecordBatch>,
        tells_partitions: bool,
    ) -> Result<DataFrame> {
        self.connector_frame(entity, source, ConnectorRows::fetched(rows), tells_partitions)
    }

    fn connector_frame(
        &self,
        entity: &Entity,
        source: &dyn Source,
        rows: ConnectorRows,
        tells_partitions: bool,
    ) -> Result<DataFrame> {
        let schema = source.schema();
        let gives_messages = schema == *messages::SCHEMA;
        let decoder = gives_messages.then(|| Decoder::new(self.scan(entity)?, entity, tells_partitions)).transpose()?;
        let frame = feed::frame(&self.session, Arc::new(ConnectorFeed::new(entity, &schema, decoder, rows)?))?;
        if gives_messages { Ok(frame) } else { self.as_declared(entity, frame) }
    }

    fn scan(&self, entity: &Entity) -> Result<Scan> {
        let source = entity.source().ok_or_else(|| ErrorKind::Usage.error(format!("`{}` is no source", entity.id)))?;
        Ok(Scan {
            entity: entity.id.clone(),
            format: source.format,
            on_malformed: source.on_malformed,
            options: Options::resolve(&source.options)?,
            fields: types::declared(entity.columns),
            declared: !entity.columns.is_empty(),
            store: self.store.clone(),
            runtime: tokio::runtime::Handle::current(),
            warnings: self.warnings.clone(),
        })
    }
}
