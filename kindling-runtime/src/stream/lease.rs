//! The file in which a stream says that it writes an output, and how that is going.
//!
//! The lease is advisory: two writers are safe, since only one can make each commit. But they would waste each other's
//! work, so the second one is refused.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use kindling_base::Locked;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::storage::{self, Store};
use kindling_core::pipe::Pipe;
use kindling_core::stream::{PipeHealth, StreamState};
use serde::{Deserialize, Serialize};
use sysinfo::{Pid, ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, System};

use crate::commit::manifest;
use crate::context::RunContext;
use crate::slots;

pub(super) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A lease that has not been renewed for this long is free.
const EXPIRY: TimeDelta = TimeDelta::seconds(30);

/// One stream's claim on one output.
pub(super) struct Lease {
    store: Store,
    path: Path,
    output: String,
    holder: Holder,
    /// The previous holder, whose record this stream may overwrite.
    predecessor: std::sync::Mutex<Option<Holder>>,
}

/// The process that holds a lease.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Holder {
    run_id: String,
    host: String,
    pid: u32,
}

/// The contents of a lease file.
#[derive(Serialize, Deserialize)]
struct LeaseRecord {
    #[serde(flatten)]
    holder: Holder,
    at: DateTime<Utc>,
    has_ended: bool,
    health: PipeHealth,
}

/// A pipe's health, as another process reads it from the lease file.
#[derive(Serialize)]
pub(crate) struct RemoteHealth {
    #[serde(flatten)]
    pub(crate) health: PipeHealth,
    updated_at: DateTime<Utc>,
    /// The replication slot of a pipe that reads a database's log, and how much log the server keeps for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slot_bytes: Option<u64>,
}

impl Lease {
    fn of(run: &RunContext, pipe: &Pipe) -> Result<Self> {
        let root = run.project.root(run.project.graph.entity(&pipe.output))?;
        Ok(Self {
            store: run.tables.store.clone(),
            path: storage::below(&manifest::folder(&root)?, manifest::LEASE)?,
            output: pipe.output.to_string(),
            holder: Holder {
                run_id: run.run_id.clone(),
                host: System::host_name().unwrap_or_default(),
                pid: std::process::id(),
            },
            predecessor: Default::default(),
        })
    }

    pub(super) async fn claim(run: &RunContext, pipe: &Pipe) -> Result<Self> {
        let lease = Self::of(run, pipe)?;
        match lease.read().await? {
            Some(record) if !record.has_ended && !record.has_expired() && !lease.has_died(&record.holder) => {
                Err(lease.held_by_error(&record.holder))
            }
            record => Ok(Self { predecessor: record.map(|record| record.holder).into(), ..lease }),
        }
    }

    /// Writes the pipe's health to the lease file. An error of kind `Refused` means that another stream has the output
    /// now.
    pub(super) async fn renew(&self, health: PipeHealth, has_ended: bool) -> Result<()> {
        let predecessor = self.predecessor.locked().clone();
        match self.read().await? {
            // A pipe that has ended writes its final record once, so that it does not overwrite the next stream's.
            Some(record) if record.holder == self.holder && record.has_ended => return Ok(()),
            Some(record) if record.holder != self.holder && Some(&record.holder) != predecessor.as_ref() => {
                return Err(self.held_by_error(&record.holder));
            }
            _ => {}
        }
        let record = LeaseRecord { holder: self.holder.clone(), at: Utc::now(), has_ended, health };
        self.store.put(&self.path, serde_json::to_vec(&record)?.into()).await?;
        *self.predecessor.locked() = None;
        Ok(())
    }

    async fn read(&self) -> Result<Option<LeaseRecord>> {
        let Some(record) = storage::found(self.store.get(&self.path).await)? else { return Ok(None) };
        Ok(serde_json::from_slice(&record.bytes().await?).ok())
    }

    /// Whether `holder` was a process on this machine that has ended. Its lease is then free before it expires.
    fn has_died(&self, holder: &Holder) -> bool {
        let mut system = System::new();
        let pid = Pid::from_u32(holder.pid);
        system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), true, ProcessRefreshKind::nothing());
        holder.host == self.holder.host
            && system.process(pid).is_none_or(|process| process.status() == ProcessStatus::Zombie)
    }

    fn held_by_error(&self, Holder { host, pid, .. }: &Holder) -> Error {
        ErrorKind::Refused.error(format!(
            "another stream is writing `{}`: process {pid} on {host}; stop it, or if it has died, try again in {} seconds",
            self.output,
            EXPIRY.num_seconds()
        ))
    }
}

impl LeaseRecord {
    fn has_expired(&self) -> bool {
        Utc::now() - self.at > EXPIRY
    }
}

/// Reads the last recorded health of each selected pipe that has ever been streamed, or has a replication slot.
pub(crate) async fn status(run: &RunContext) -> Result<Vec<RemoteHealth>> {
    let mut all = Vec::new();
    for pipe in run.pipes() {
        let slot = slots::find(run, pipe, false).await;
        let mut health = match (recorded_health(run, pipe).await?, &slot) {
            (Some(recorded), _) => recorded,
            (None, Ok(None)) => continue,
            (None, Ok(Some(_)) | Err(_)) => {
                let mut health = PipeHealth::default();
                health.pipe.clone_from(&pipe.id);
                health.state = StreamState::Completed;
                RemoteHealth::new(health, run.output(pipe).await?.last.map_or_else(Utc::now, |last| last.stamp))
            }
        };
        match slot {
            Ok(slot) => (health.slot, health.slot_bytes) = slot.map(|slot| (slot.slot, slot.slot_bytes)).unzip(),
            Err(error) => {
                health.health.state = StreamState::Stalled;
                health.health.last_error = Some(error.to_string());
            }
        }
        all.push(health);
    }
    Ok(all)
}

impl RemoteHealth {
    fn new(health: PipeHealth, at: DateTime<Utc>) -> Self {
        Self { health, updated_at: chrono::SubsecRound::trunc_subsecs(at, 0), slot: None, slot_bytes: None }
    }
}

async fn recorded_health(run: &RunContext, pipe: &Pipe) -> Result<Option<RemoteHealth>> {
    let lease = Lease::of(run, pipe)?;
    let Some(record) = lease.read().await? else { return Ok(None) };
    let Holder { host, pid, .. } = &record.holder;
    let trouble = match record.has_ended {
        false if lease.has_died(&record.holder) => Some((StreamState::Failed, "has died")),
        false if record.has_expired() => Some((StreamState::Stalled, "has gone silent")),
        _ => None,
    };
    let mut health = record.health.clone();
    if let Some((state, reason)) = trouble {
        health.state = state;
        health.last_error = Some(format!("process {pid} on {host} {reason}"));
    }
    if record.has_ended || trouble.is_some() {
        health.rows_per_second = 0.0;
    }
    Ok(Some(RemoteHealth::new(health, record.at)))
}
