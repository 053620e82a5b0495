//! The file beside a table's manifests that says which version each export was last seen to have.

use std::collections::BTreeMap;

use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use kindling_base::error::Result;
use kindling_base::storage;
use kindling_connectors::export::Position;
use kindling_core::export::Export;
use serde::{Deserialize, Serialize};

use crate::commit::manifest;
use crate::delta::Table;

/// The notes, by the place of each export. Losing them only has rows exported again.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Notes(BTreeMap<String, Note>);

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Note {
    pub(super) position: Option<Position>,
    /// The first version since then that the export began to send. It may have some rows of that and of any later one.
    pub(super) unfinished: Option<Position>,
    /// How the rows were written. A copy in another form has to be written again.
    form: String,
}

fn form(export: &Export, key: &[String]) -> String {
    let spreadsheet = if export.is_spreadsheet { " for a spreadsheet" } else { "" };
    format!("{}{spreadsheet} by ({})", export.format, key.join(", "))
}

fn path(table: &Table) -> Result<Path> {
    storage::below(&manifest::folder(&table.root)?, manifest::EXPORTED)
}

impl Notes {
    pub(super) async fn load(table: &Table) -> Result<Self> {
        let Some(file) = storage::found(table.store.get(&path(table)?).await)? else { return Ok(Self::default()) };
        Ok(serde_json::from_slice(&file.bytes().await?).unwrap_or_default())
    }

    pub(super) fn get(&self, export: &Export) -> Option<&Note> {
        self.0.get(&export.to_string())
    }

    /// The version that `export` has in the form that it is to have now.
    pub(super) fn position(&self, export: &Export, key: &[String]) -> Option<Position> {
        self.get(export).filter(|note| note.form == form(export, key))?.position.clone()
    }

    /// Notes that `export` is about to send `position`, in parts that each take effect.
    pub(super) async fn begin(&mut self, export: &Export, position: &Position, table: &Table) -> Result<()> {
        self.0.entry(export.to_string()).or_default().unfinished.get_or_insert_with(|| position.clone());
        self.save(table).await
    }

    /// Notes that `export` has `position`.
    pub(super) async fn finish(
        &mut self,
        export: &Export,
        key: &[String],
        position: &Position,
        table: &Table,
    ) -> Result<()> {
        let note = Note { position: Some(position.clone()), unfinished: None, form: form(export, key) };
        if self.get(export) == Some(&note) {
            return Ok(());
        }
        self.0.insert(export.to_string(), note);
        self.save(table).await
    }

    async fn save(&self, table: &Table) -> Result<()> {
        table.store.put(&path(table)?, serde_json::to_vec(self)?.into()).await?;
        Ok(())
    }
}
