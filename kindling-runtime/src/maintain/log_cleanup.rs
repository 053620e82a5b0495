//! Deletes the entries of a log that have expired, and that a whole checkpoint stands in for.

use chrono::Utc;
use datafusion::object_store::ObjectStoreExt;
use deltalake::table::config::TablePropertiesExt;
use kindling_base::error::Result;
use kindling_base::storage;

use super::log_listing::{LOG_FOLDER, LogListing};
use super::retained::{RetainedVersions, as_time_delta};
use super::{Maintain, Maintained};
use crate::delta::Table;

const PROTECTED_CHECKPOINTS: &str = "delta.requireCheckpointProtectionBeforeVersion";

pub(super) async fn clean_log(
    table: &Table,
    retained: &RetainedVersions,
    options: &Maintain,
    report: &mut Maintained,
) -> Result<()> {
    let Some(state) = table.state().filter(|state| state.table_config().enable_expired_log_cleanup()) else {
        return Ok(());
    };
    if table.properties().contains_key(PROTECTED_CHECKPOINTS) {
        report.warn(format!("its log is not cleaned, because it has `{PROTECTED_CHECKPOINTS}`"));
        return Ok(());
    }
    let retention = state.table_config().log_retention_duration().max(options.retain.unwrap_or_default());
    let cutoff = Utc::now() - as_time_delta(retention);
    let listing = LogListing::of(table).await?;
    let commits = listing.commits();
    // The last expired commit made the version that the table still had at the cutoff.
    let Some((&expired, _)) = commits.iter().take_while(|(_, written)| **written <= cutoff).last() else {
        return Ok(());
    };
    let limits = [Some(expired), Some(state.version()), retained.oldest(table), hinted_checkpoint(table).await?];
    let oldest_kept = limits.into_iter().flatten().min().unwrap_or_default();
    for (&version, &is_whole) in listing.checkpoints().range(..=oldest_kept).rev() {
        if commits.range(..version).next().is_none() {
            break;
        }
        if !is_whole || !commits.contains_key(&version) || table.load(Some(version)).await.is_err() {
            report.warn(format!("its checkpoint of version {version} is incomplete, so it replaces no log entries"));
            continue;
        }
        // The oldest go first, so that a kill leaves no gap in the log.
        for file in listing.files_before(version).into_iter().filter(|_| !options.dry_run) {
            storage::found(table.store.delete(&file.location).await)?;
        }
        break;
    }
    Ok(())
}

/// The version at which `_last_checkpoint` tells readers to start.
async fn hinted_checkpoint(table: &Table) -> Result<Option<u64>> {
    let path = storage::below(&table.root, &format!("{LOG_FOLDER}/_last_checkpoint"))?;
    let Some(hint) = storage::found(table.store.get(&path).await)? else { return Ok(None) };
    let hint = serde_json::from_slice::<serde_json::Value>(&hint.bytes().await?);
    Ok(hint.ok().and_then(|hint| hint["version"].as_u64()))
}
