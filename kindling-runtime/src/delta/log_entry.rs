//! Writes one entry of a table's log.
//!
//! delta-rs's own commit is not used. It spells the paths of removed files anew, judges `delta.appendOnly` by the old
//! properties, and gives up when S3 asks for a request to be sent again.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use deltalake::kernel::transaction::{CommitData, PROTOCOL, TransactionError};
use deltalake::kernel::{Action, Transaction};
use deltalake::logstore::CommitOrBytes;
use deltalake::protocol::DeltaOperation;
use kindling_base::error::{Error, ErrorKind, Result};
use uuid::Uuid;

use super::{Table, paths};

const APPEND_ONLY: &str = "delta.appendOnly";
/// The milliseconds to wait before each try.
const PAUSES: [u64; 5] = [0, 100, 400, 1_000, 2_000];

/// The actions of one commit, as the text of its log entry.
pub(super) struct LogEntry {
    text: Bytes,
    /// It is in the text, and tells this entry from any other.
    token: Uuid,
}

impl LogEntry {
    /// The entry that follows the snapshot of `table`.
    pub(super) fn new(
        table: &Table,
        actions: Vec<Action>,
        operation: DeltaOperation,
        transaction: Option<Transaction>,
    ) -> Result<Self> {
        check_allowed(table, &actions)?;
        let removes = actions.iter().any(|action| matches!(action, Action::Remove(_)));
        let mut spellings = table.state().filter(|_| removes).map(paths::spellings).transpose()?.unwrap_or_default();
        // A file that comes back with a deletion vector must be the same file to every reader.
        let stored: HashMap<_, _> =
            spellings.iter().filter_map(|(path, all)| Some((path.clone(), all.last()?.clone()))).collect();
        let token = Uuid::new_v4();
        let notes = [("kindling.commit".to_owned(), token.to_string().into())].into();
        let mut text = Vec::new();
        for action in CommitData::new(actions, operation, notes, transaction.into_iter().collect()).actions {
            let mut line = serde_json::to_value(&action)?;
            if let Action::Remove(remove) = &action
                && let Some(spelling) = spellings.get_mut(&remove.path).and_then(Vec::pop)
            {
                line["remove"]["path"] = spelling.into();
            }
            if let Action::Add(add) = &action
                && let Some(spelling) = stored.get(&add.path)
            {
                line["add"]["path"] = spelling.as_str().into();
            }
            serde_json::to_writer(&mut text, &line)?;
            text.push(b'\n');
        }
        Ok(Self { text: text.into(), token })
    }

    /// Stores the entry as the next version of `table`, and returns that version.
    ///
    /// A version may be taken by this very entry, if the answer to a request was lost and it was sent again. S3 also
    /// refuses a request while another for the same name is under way, though that one may then fail.
    pub(super) async fn store(&self, table: &Table) -> Result<u64> {
        let conflict = || {
            ErrorKind::Conflict
                .error(format!("someone else keeps committing to {table}; run again when they have finished"))
        };
        let version = table.version().map_or(0, |version| version + 1);
        // The next version's name is free again once others have moved on and cleaned the log.
        if let Some(own) = table.version()
            && table.log.get_latest_version(own).await? > own
        {
            return Err(conflict());
        }
        for pause in PAUSES {
            if pause > 0 {
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
            match table.log.write_commit_entry(version, CommitOrBytes::LogBytes(self.text.clone()), self.token).await {
                Ok(()) => return Ok(version),
                Err(TransactionError::VersionAlreadyExists(_)) => {}
                Err(error) => return Err(Error::from(deltalake::DeltaTableError::from(error))),
            }
            if let Some(stored) = table.log.read_commit_entry(version).await? {
                return if stored == self.text { Ok(version) } else { Err(conflict()) };
            }
        }
        Err(ErrorKind::InDoubt.error(format!(
            "version {version} of {table} is taken, and cannot be read yet; the next run will find out whose it is"
        )))
    }
}

/// Refuses a commit that the table's protocol or properties forbid.
fn check_allowed(table: &Table, actions: &[Action]) -> Result<()> {
    let Some(state) = table.state() else { return Ok(()) };
    PROTOCOL
        .can_write_to(state)
        .map_err(|error| ErrorKind::Refused.error(format!("Kindling cannot write {table}: {error}")))?;
    let new = actions.iter().filter_map(|action| if let Action::Metadata(new) = action { Some(new) } else { None });
    let stays_append_only = new.chain([state.metadata()]).all(|metadata| {
        metadata.configuration().get(APPEND_ONLY).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    });
    if stays_append_only && actions.iter().any(|action| matches!(action, Action::Remove(file) if file.data_change)) {
        return Err(ErrorKind::Refused.error(format!(
            "{table} is append-only, and this write would remove rows; give it the property `{APPEND_ONLY}` with the value `false`"
        )));
    }
    Ok(())
}
