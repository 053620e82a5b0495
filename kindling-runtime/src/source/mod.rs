//! Where rows come from: somebody's files, or a Delta table.
//!
//! A source's frame may end in the two columns of [`fault`], which say why a record is
//! malformed. The rules layer acts on them and takes them off.

mod columns;
pub(crate) mod connected;
mod csv;
pub(crate) mod fault;
mod files;
mod infer;
mod json;
pub(crate) mod listing;
mod messages;
mod parquet;
mod perusal;
pub(crate) mod portion;
pub(crate) mod table;
mod text;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::Fields;
use datafusion::object_store::path::Path;
use datafusion::prelude::{DataFrame, SessionContext};
use kindling_core::entity::Entity;
use kindling_core::source::{Format, Source};

pub(crate) use self::files::Options;
use self::files::{FileFeed, Reading};
pub(crate) use self::infer::Guess;
use self::listing::SourceFile;
use self::perusal::{Perusal, Topic};
use self::portion::Stripe;
use crate::delta::{Table, Tables};
use crate::engine::feed;
use crate::error::{Kind, Result};
use crate::notes::Notes;
use crate::storage::{self, Store};
use crate::{Locked, types};

/// What an entity held at one moment. Everything that one attempt learns of it comes from this.
#[derive(Clone)]
pub(crate) enum Contents {
    Table(Table),
    Files(Arc<Vec<SourceFile>>),
    /// A connector, of which there is no such thing as a moment.
    Connected(Arc<dyn crate::connect::Source>),
}

/// The columns found in undeclared files, by entity and listing, so that a run looks only once.
#[derive(Clone, Default)]
pub(crate) struct Inferred(Arc<Mutex<HashMap<String, (Fields, Guess)>>>);

/// Turns the contents of entities into frames.
#[derive(Clone)]
pub(crate) struct Sources {
    pub(crate) store: Store,
    pub(crate) session: SessionContext,
    pub(crate) notes: Notes,
    pub(crate) inferred: Inferred,
}

impl Contents {
    /// Opens a source, or else the table at `root`.
    pub(crate) async fn open(tables: &Tables, entity: &Entity, root: &Path) -> Result<Self> {
        let Some(source) = entity.source() else {
            return Ok(Self::Table(tables.open(root).await?));
        };
        let open = async {
            if source.format != Format::Delta {
                return Ok(Self::Files(Arc::new(listing::list(&tables.store, source).await?)));
            }
            let table = tables.open(&storage::locate(&source.path)?).await?;
            match table.version() {
                Some(_) => Ok(Self::Table(table)),
                None => Err(Kind::Other.error(format!(
                    "there is no Delta table at `{}`; {}",
                    source.path,
                    listing::RELOCATE
                ))),
            }
        };
        open.await.map_err(|error| error.within(&entity.id))
    }

    /// Why there is nothing to read, if that is so.
    pub(crate) fn absence(&self, entity: &Entity) -> Option<String> {
        match (self, entity.source()) {
            (Self::Files(files), Some(source)) if files.is_empty() => {
                Some(format!("`{}` is absent: no {} file matches `{}`", entity.id, source.format, source.path))
            }
            (Self::Table(table), _) if table.version().is_none() => {
                Some(format!("`{}` has not been written yet", entity.id))
            }
            _ => None,
        }
    }
}

impl Sources {
    /// All the rows of `entity`, or an error of kind `Absent`.
    pub(crate) async fn whole(&self, entity: &Entity, contents: &Contents) -> Result<DataFrame> {
        if let Some(reason) = contents.absence(entity) {
            return Err(Kind::Absent.error(reason));
        }
        match contents {
            Contents::Files(files) => Ok(self.files(entity, files.to_vec(), Guess::default()).await?.0),
            Contents::Table(table) => {
                let rows = table.frame(&self.session).await?;
                let rows = rows.ok_or_else(|| Kind::Absent.error(table))?;
                let is_feed = entity.source().is_some_and(|source| source.intake.changes);
                self.as_declared(
                    entity,
                    if is_feed { table.as_inserts(rows).map_err(|error| error.within(&entity.id))? } else { rows },
                )
            }
            Contents::Connected(source) => self.all_of(entity, source.clone()),
        }
    }

    /// The rows of some files of a source. If it declares no columns, they are `known` and
    /// whatever more the files show.
    pub(crate) async fn files(
        &self,
        entity: &Entity,
        files: Vec<SourceFile>,
        known: Guess,
    ) -> Result<(DataFrame, Guess)> {
        let mut reading = self.reading(entity)?;
        let mut guess = known;
        if reading.fields.is_empty() {
            let key = format!("{} {} {guess:?}", entity.id, listing::digest(&files));
            let cached = self.inferred.0.locked().get(&key).cloned();
            (reading.fields, guess) = match cached {
                Some(found) => found,
                None => {
                    let perusal =
                        Perusal { topic: Topic::Columns, reading: Arc::new(reading.clone()), files: files.clone() };
                    let found = perusal.run(&self.session).await.and_then(|looks| infer::columns(looks, guess));
                    found.map_err(|error| error.within(&entity.id))?
                }
            };
            self.inferred.0.locked().insert(key, (reading.fields.clone(), guess.clone()));
        }
        Ok((feed::frame(&self.session, Arc::new(FileFeed::new(reading, files, Stripe::WHOLE)?))?, guess))
    }

    /// Checks that each file, or the table, has the declared columns, without reading its rows.
    pub(crate) async fn check_headers(&self, entity: &Entity, contents: &Contents) -> Result<()> {
        let files = match contents {
            _ if entity.columns.is_empty() => return Ok(()),
            Contents::Table(_) | Contents::Connected(_) => return self.whole(entity, contents).await.map(drop),
            Contents::Files(files) => files,
        };
        let (reading, files) = (Arc::new(self.reading(entity)?), files.clone());
        tokio::task::spawn_blocking(move || files.iter().try_for_each(|file| reading.open(file).map(drop))).await?
    }

    /// A hash of each file's content.
    pub(crate) async fn hashes(&self, entity: &Entity, files: Vec<SourceFile>) -> Result<Vec<String>> {
        Perusal { topic: Topic::Hash, reading: Arc::new(self.reading(entity)?), files }.run(&self.session).await
    }

    /// Gives rows of a Delta table the columns that its source declares. A pipe's table is as it was written.
    pub(crate) fn as_declared(&self, entity: &Entity, rows: DataFrame) -> Result<DataFrame> {
        match entity.source() {
            Some(source) if !entity.columns.is_empty() => {
                table::as_declared(entity, source, rows, &self.notes).map_err(|error| error.within(&entity.id))
            }
            _ => Ok(rows),
        }
    }

    fn reading(&self, entity: &Entity) -> Result<Reading> {
        let source: &Source =
            entity.source().ok_or_else(|| Kind::Usage.error(format!("`{}` is no source", entity.id)))?;
        Ok(Reading {
            entity: entity.id.clone(),
            format: source.format,
            on_malformed: source.on_malformed,
            options: Options::resolve(&source.options)?,
            fields: types::declared(entity.columns),
            declared: !entity.columns.is_empty(),
            store: self.store.clone(),
            runtime: tokio::runtime::Handle::current(),
            notes: self.notes.clone(),
        })
    }
}
