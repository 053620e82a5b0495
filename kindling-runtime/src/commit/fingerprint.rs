//! What a commit was computed from. It is stored in the manifest, so the same care applies to its fields.

use std::collections::BTreeMap;

use kindling_base::error::Result;
use kindling_formats::listing;
use serde::{Deserialize, Serialize};

use crate::delta::changes::Changes;
use crate::read::Contents;

/// The code, parameters and inputs that one commit was computed from.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    /// The name of the encoding that `code` is a digest of. The first release stored none.
    #[serde(default)]
    pub(crate) encoding: String,
    /// A digest of the plan and the rules.
    pub(crate) code: String,
    /// The parameters that the pipe asked for.
    pub(crate) params: BTreeMap<String, Option<String>>,
    pub(crate) inputs: BTreeMap<String, InputState>,
    /// Tells one build of the program from another.
    pub(crate) build: String,
}

impl Fingerprint {
    /// Whether both are of the same plan and rules, or `None` if their encodings differ and there is no telling.
    pub(crate) fn has_same_code(&self, other: &Self) -> Option<bool> {
        (self.encoding == other.encoding).then(|| self.code == other.code)
    }
}

/// The state of one input when it was read.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum InputState {
    Absent,
    Files { digest: String },
    Table { id: String, version: u64 },
}

impl InputState {
    pub(crate) fn of(contents: &Contents) -> Self {
        match contents {
            Contents::Connected(_) | Contents::Database(_) => Self::Absent,
            Contents::Files(files) => Self::Files { digest: listing::digest(files) },
            Contents::Table(table) => {
                let state = table.id().zip(table.version());
                state.map_or(Self::Absent, |(id, version)| Self::Table { id: id.to_owned(), version })
            }
        }
    }

    /// Whether `contents` has the rows that the input had in this state. A compaction changes none.
    pub(crate) async fn has_rows_of(&self, contents: &Contents) -> Result<bool> {
        Ok(match (self, contents) {
            (Self::Table { id, version }, Contents::Table(table))
                if table.id() == Some(id) && table.version() > Some(*version) =>
            {
                Changes::since(table, *version).await?.is_some_and(|changes| changes.is_empty() && !changes.redefined)
            }
            (_, Contents::Connected(_) | Contents::Database(_)) => false,
            (_, Contents::Table(_) | Contents::Files(_)) => *self == Self::of(contents),
        })
    }
}
