//! The file in which a stream says that it writes an output, and how that is going.
//!
//! It is a courtesy: two writers are safe, since only one can make each commit. But they would waste
//! each other's work, so a second one is told.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use kindling_core::pipe::Pipe;
use kindling_core::stream::{PipeHealth, StreamState};
use serde::{Deserialize, Serialize};
use sysinfo::{Pid, ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, System};

use crate::commit::manifest;
use crate::error::{Error, Kind, Result};
use crate::run::RunState;
use crate::storage::{self, Store};

pub(super) const BEAT: Duration = Duration::from_secs(1);
/// A stream that has been silent for this long has given up its outputs.
const EXPIRY: TimeDelta = TimeDelta::seconds(30);

pub(super) struct Lease {
    store: Store,
    path: Path,
    output: String,
    holder: Holder,
    /// The stream that had it before, whose word it may replace.
    predecessor: std::sync::Mutex<Option<Holder>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Holder {
    run_id: String,
    host: String,
    pid: u32,
}

#[derive(Serialize, Deserialize)]
struct Word {
    #[serde(flatten)]
    holder: Holder,
    at: DateTime<Utc>,
    has_ended: bool,
    health: PipeHealth,
}

/// A pipe's health as another process finds it.
#[derive(Serialize)]
pub(crate) struct Heard {
    #[serde(flatten)]
    pub(crate) health: PipeHealth,
    updated_at: DateTime<Utc>,
}

impl Lease {
    fn of(run: &RunState, pipe: &Pipe) -> Result<Self> {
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

    pub(super) async fn claim(run: &RunState, pipe: &Pipe) -> Result<Self> {
        let lease = Self::of(run, pipe)?;
        match lease.read().await? {
            Some(word) if !word.has_ended && !word.is_silent() && !lease.has_died(&word.holder) => {
                Err(lease.taken(&word.holder))
            }
            word => Ok(Self { predecessor: word.map(|word| word.holder).into(), ..lease }),
        }
    }

    /// An error of kind `Refused` means that another stream has the output now.
    pub(super) async fn renew(&self, health: PipeHealth, has_ended: bool) -> Result<()> {
        use crate::Locked;
        let predecessor = self.predecessor.locked().clone();
        match self.read().await? {
            // A pipe that has ended leaves its last word once, so that the next stream is not written over.
            Some(word) if word.holder == self.holder && word.has_ended => return Ok(()),
            Some(word) if word.holder != self.holder && Some(&word.holder) != predecessor.as_ref() => {
                return Err(self.taken(&word.holder));
            }
            _ => {}
        }
        let word = Word { holder: self.holder.clone(), at: Utc::now(), has_ended, health };
        self.store.put(&self.path, serde_json::to_vec(&word)?.into()).await?;
        *self.predecessor.locked() = None;
        Ok(())
    }

    async fn read(&self) -> Result<Option<Word>> {
        let Some(word) = storage::found(self.store.get(&self.path).await)? else { return Ok(None) };
        Ok(serde_json::from_slice(&word.bytes().await?).ok())
    }

    /// On the same machine, there is no need to wait for silence.
    fn has_died(&self, holder: &Holder) -> bool {
        let (mut system, pid) = (System::new(), Pid::from_u32(holder.pid));
        system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), true, ProcessRefreshKind::nothing());
        holder.host == self.holder.host
            && system.process(pid).is_none_or(|process| process.status() == ProcessStatus::Zombie)
    }

    fn taken(&self, Holder { host, pid, .. }: &Holder) -> Error {
        Kind::Refused.error(format!(
            "another stream is writing `{}`: process {pid} on {host}; stop it, or if it has died, try again in {} seconds",
            self.output,
            EXPIRY.num_seconds()
        ))
    }
}

impl Word {
    fn is_silent(&self) -> bool {
        Utc::now() - self.at > EXPIRY
    }
}

/// The last word of each selected pipe that has ever been streamed.
pub(crate) async fn status(run: &RunState) -> Result<Vec<Heard>> {
    let mut all = Vec::new();
    for pipe in run.pipes() {
        let lease = Lease::of(run, pipe)?;
        let Some(word) = lease.read().await? else { continue };
        let Holder { host, pid, .. } = &word.holder;
        let trouble = match word.has_ended {
            false if lease.has_died(&word.holder) => Some((StreamState::Failed, "has died")),
            false if word.is_silent() => Some((StreamState::Stalled, "has gone silent")),
            _ => None,
        };
        let mut health = word.health.clone();
        if let Some((state, what)) = trouble {
            (health.state, health.last_error) = (state, Some(format!("process {pid} on {host} {what}")));
        }
        if word.has_ended || trouble.is_some() {
            health.rows_per_second = 0.0;
        }
        all.push(Heard { health, updated_at: chrono::SubsecRound::trunc_subsecs(word.at, 0) });
    }
    Ok(all)
}
