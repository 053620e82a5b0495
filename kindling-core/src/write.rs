//! The write modes, and all that the rest of Kindling knows of each.

use crate::pipe::Incrementality;
use crate::words::keywords;

keywords! {
    /// The write mode: how a pipe's rows are combined with the stored ones.
    Write, "write" {
        /// Swap all rows.
        Replace = "replace",
        /// Add rows.
        Append = "append",
        /// Insert or update by key.
        Merge = "merge",
        /// Add only new keys.
        Insert = "insert",
        /// Swap only the partitions present.
        ReplacePartitions = "replace_partitions",
        /// Keep every version of a key.
        History = "history",
    }
}

/// What a write does to the rows that are stored.
#[derive(Clone, Copy)]
enum StoredRows {
    Replaced,
    Kept,
    UpdatedByKey,
    ReplacedByPartition,
}

/// What a write makes of the output's `merge_columns`.
#[derive(Clone, Copy)]
enum Key {
    /// Rows are added whatever their keys.
    Ignored,
    /// If there is a key, no two rows of a batch may share it.
    Checked,
    /// There must be a key, and the table has one row for each.
    Unique,
    /// There must be a key, and the table has a row for each of its versions.
    Versioned,
}

impl Write {
    /// The write of a pipe that has `asked` for one or not, to an output that is `keyed` or not.
    pub const fn chosen(asked: Option<Self>, incrementality: Incrementality, keyed: bool) -> Self {
        match (asked, incrementality) {
            (Some(write), Incrementality::None | Incrementality::OneInput) => write,
            // On a refresh the other writes all give one table, and that is what the pipe keeps.
            (Some(write), Incrementality::AllInputs) if write.keeps_versions() || write.appends() => write,
            (None, Incrementality::None) => Self::Replace,
            (_, Incrementality::OneInput | Incrementality::AllInputs) if keyed => Self::Merge,
            (_, Incrementality::OneInput | Incrementality::AllInputs) => Self::Append,
        }
    }

    /// Each mode in one line. Every question below is answered from this.
    const fn behaviour(self) -> (StoredRows, Key) {
        match self {
            Self::Replace => (StoredRows::Replaced, Key::Checked),
            Self::Append => (StoredRows::Kept, Key::Ignored),
            Self::Merge => (StoredRows::UpdatedByKey, Key::Unique),
            Self::Insert => (StoredRows::Kept, Key::Unique),
            Self::ReplacePartitions => (StoredRows::ReplacedByPartition, Key::Checked),
            Self::History => (StoredRows::UpdatedByKey, Key::Versioned),
        }
    }

    /// Whether no stored row stays, so that the pipe needs all of its input each time.
    pub const fn replaces_all(self) -> bool {
        matches!(self.behaviour(), (StoredRows::Replaced, _))
    }

    /// Whether rows are added with no look at the stored ones, so that writing them twice doubles them.
    pub const fn appends(self) -> bool {
        matches!(self.behaviour(), (StoredRows::Kept, Key::Ignored))
    }

    /// Whether a new row changes the stored row of its key.
    pub const fn updates_rows(self) -> bool {
        matches!(self.behaviour(), (StoredRows::UpdatedByKey, _))
    }

    /// Whether a new row takes the place of the stored row of its key.
    pub const fn merges(self) -> bool {
        self.updates_rows() && !self.keeps_versions()
    }

    /// Whether the partitions that have new rows lose their stored ones.
    pub const fn replaces_partitions(self) -> bool {
        matches!(self.behaviour(), (StoredRows::ReplacedByPartition, _))
    }

    /// Whether it can remove single stored rows, when their input has lost them.
    pub const fn follows_deletes(self) -> bool {
        self.updates_rows() || self.replaces_partitions()
    }

    /// Whether the staged files go into the table as they are, whatever it holds.
    pub const fn keeps_staged_files(self) -> bool {
        self.replaces_all() || self.appends()
    }

    /// Whether the write goes by the output's key.
    pub const fn is_keyed(self) -> bool {
        matches!(self.behaviour(), (_, Key::Unique | Key::Versioned))
    }

    /// Whether the table keeps earlier versions of a key, which no input can give again.
    pub const fn keeps_versions(self) -> bool {
        matches!(self.behaviour(), (_, Key::Versioned))
    }

    /// Whether the table may come to have several rows of one key.
    pub const fn repeats_keys(self) -> bool {
        !self.replaces_all() && !matches!(self.behaviour(), (_, Key::Unique))
    }

    /// Whether it means anything for a sink, which has no stored rows to compare with.
    pub const fn suits_sink(self) -> bool {
        self.keeps_staged_files() || (self.updates_rows() && !self.keeps_versions())
    }
}
