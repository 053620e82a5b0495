//! What a run is asked to do.

use std::collections::BTreeMap;
use std::time::SystemTime;

/// Which pipes to run, and how. The methods mirror the flags of the `run` command.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Run {
    pub(crate) selectors: Vec<String>,
    pub(crate) full_refresh: bool,
    pub(crate) force: bool,
    pub(crate) no_write: bool,
    pub(crate) restate: Option<String>,
    pub(crate) params: BTreeMap<String, String>,
    pub(crate) jobs: Option<usize>,
    pub(crate) on_error: OnError,
    pub(crate) cluster: Option<String>,
    pub(crate) is_stream: bool,
}

/// What becomes of the other pipes when one fails.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnError {
    /// Skip what depends on it, and run the rest.
    #[default]
    SkipDependents,
    /// Stop every pipe that has not begun to commit.
    FailFast,
    /// Run all the rest; what depends on it reads what is stored.
    Continue,
}

impl Run {
    /// Every pipe.
    pub fn all() -> Self {
        Self::default()
    }

    /// The pipes that `selectors` name, with spaces between them.
    ///
    /// Each is a pipe id, an entity id, a glob or `tag:key=value`. `+x` adds what is upstream of
    /// `x`, and `x+` what is downstream.
    pub fn select(selectors: impl AsRef<str>) -> Self {
        let mut selectors: Vec<_> = selectors.as_ref().split_whitespace().map(str::to_owned).collect();
        // Naming nothing must not come to mean everything.
        selectors.resize(selectors.len().max(1), String::new());
        Self { selectors, ..Self::default() }
    }

    /// Rebuilds each output from all of its input, in one commit.
    pub fn full_refresh(self) -> Self {
        Self { full_refresh: true, ..self }
    }

    /// Computes the rows for which the SQL `condition` is true again from whole inputs, in the outputs of the pipes
    /// that are selected by name. Other rows and the cursors stay.
    pub fn restate(self, condition: impl Into<String>) -> Self {
        Self { restate: Some(condition.into()), ..self }
    }

    /// Runs pipes that are unchanged, lets `delete_missing` pass its limit, and lets a full refresh lose what it cannot
    /// read again.
    pub fn force(self) -> Self {
        Self { force: true, ..self }
    }

    /// Leaves the warehouse untouched. Later pipes still see earlier pipes' results.
    pub fn no_write(self) -> Self {
        Self { no_write: true, ..self }
    }

    /// Sets a parameter, over any value in the settings.
    pub fn param(mut self, name: impl Into<String>, value: impl ToString) -> Self {
        self.params.insert(name.into(), value.to_string());
        self
    }

    /// Runs at most this many pipes at once. The default is the number of cores, and at least four.
    pub fn jobs(self, jobs: usize) -> Self {
        Self { jobs: Some(jobs), ..self }
    }

    /// Has the executors of the scheduler at `url`, a `df://HOST:PORT`, do the work. It needs the feature `cluster`.
    pub fn cluster(self, url: impl Into<String>) -> Self {
        Self { cluster: Some(url.into()), ..self }
    }

    /// Says what becomes of the other pipes when one fails.
    pub fn on_error(self, on_error: OnError) -> Self {
        Self { on_error, ..self }
    }

    /// Whether the run may lose what cannot be rebuilt. `force` alone only runs what is unchanged.
    pub(crate) fn may_lose_data(&self) -> bool {
        self.full_refresh && self.force
    }
}

/// Which rows a pipe is run on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    NewRows,
    /// The open rows of its quarantine.
    Replay,
}

/// The options of one attempt at a pipe.
#[derive(Clone, Copy)]
pub(crate) struct AttemptOptions {
    pub(crate) purpose: Purpose,
    /// Which attempt this is, from 1.
    pub(crate) number: u32,
    pub(crate) refresh: bool,
    /// Whether a cheaper strategy has failed, so that everything is computed in the plainest way.
    pub(crate) computes_all: bool,
    /// Whether to use joins that can spill.
    pub(crate) low_memory: bool,
    /// When the pipe began to catch up.
    pub(crate) as_of: SystemTime,
    /// Whether a file that has only just been written is left for a later batch.
    pub(crate) waits_for_recent_files: bool,
    /// Whether unchanged inputs are enough to leave the pipe alone, without building its plan.
    pub(crate) trusts_unchanged_inputs: bool,
}

impl AttemptOptions {
    pub(crate) fn first(purpose: Purpose, refresh: bool) -> Self {
        Self {
            purpose,
            number: 1,
            refresh,
            computes_all: false,
            low_memory: false,
            as_of: SystemTime::now(),
            waits_for_recent_files: false,
            trusts_unchanged_inputs: false,
        }
    }
}
