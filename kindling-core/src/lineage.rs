//! What a pipe's plan says of its columns.

use std::collections::{BTreeMap, BTreeSet};

use crate::id::EntityId;

/// The columns that a pipe reads and writes.
#[derive(Debug, Clone, Default)]
pub struct PipeLineage {
    /// The columns of its output.
    pub columns: Vec<TracedColumn>,
    /// The columns of each input that is present.
    pub inputs: BTreeMap<EntityId, Vec<TracedColumn>>,
}

/// A column, with those that its values are computed from.
#[derive(Debug, Clone, Default)]
pub struct TracedColumn {
    /// Its name.
    pub name: String,
    /// Its type, as a user would declare it.
    pub ty: String,
    /// Columns of the pipe's inputs. One that only filters or joins rows is not among them.
    pub from: Origins,
}

/// Columns, each with its entity.
pub type Origins = BTreeSet<(EntityId, String)>;
