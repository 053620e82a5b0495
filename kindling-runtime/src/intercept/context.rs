//! What a pipe's code can see and change.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::str::FromStr;
use std::sync::{Arc, Mutex};

use chrono::{DateTime, Utc};
use datafusion::prelude::{DataFrame, SessionContext};
use kindling_base::Locked;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::warnings::Warnings;
use kindling_core::words::unknown;

use crate::judge::GateList;
use crate::signals::Signals;

/// One attempt of one pipe.
#[derive(Clone)]
pub struct PipeContext {
    pub(crate) scope: AttemptScope,
    pipe_id: String,
    /// An absent input is `None`.
    pub(crate) inputs: BTreeMap<String, Option<DataFrame>>,
    output: Option<DataFrame>,
    metadata: BTreeMap<String, String>,
}

/// What an attempt shares with the views that it inlines.
#[derive(Clone)]
pub(crate) struct AttemptScope {
    pub(crate) run_id: String,
    pub(crate) attempt: u32,
    pub(crate) now: DateTime<Utc>,
    pub(crate) session: SessionContext,
    pub(crate) params: Arc<BTreeMap<String, String>>,
    /// The parameters that were asked for. A change to any other leaves the pipe unchanged.
    pub(crate) params_read: Arc<Mutex<ParamsRead>>,
    /// The names of those that any pipe of the run has asked for.
    pub(crate) names_read_in_run: Arc<Mutex<BTreeSet<String>>>,
    pub(crate) gates: GateList,
    pub(crate) warnings: Warnings,
    pub(crate) signals: Signals,
}

/// Each name with the value that was given for it. A view may be given another than its reader.
pub(crate) type ParamsRead = BTreeSet<(String, Option<String>)>;

impl PipeContext {
    pub(crate) fn new(scope: AttemptScope, pipe_id: &str) -> Self {
        Self { scope, pipe_id: pipe_id.to_owned(), inputs: BTreeMap::new(), output: None, metadata: BTreeMap::new() }
    }

    /// The id of the run.
    pub fn run_id(&self) -> &str {
        &self.scope.run_id
    }

    /// The id of the pipe. It is empty in a rule that judges a stored entity.
    pub fn pipe_id(&self) -> &str {
        &self.pipe_id
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.scope.attempt
    }

    /// The session that the inputs belong to. Each attempt has its own.
    pub fn session(&self) -> &SessionContext {
        &self.scope.session
    }

    /// A parameter from `--param` or the settings. It is an error if there is none, or if it is no `T`.
    pub fn param<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        self.optional_param(name)?.ok_or_else(|| {
            ErrorKind::Usage.error(format!(
                "the parameter `{name}` is not set; pass `--param {name}=…`, or add it to `params` in the settings"
            ))
        })
    }

    /// A parameter, or `default` if it is not set. It is still an error if it is no `T`.
    pub fn param_or<T: FromStr<Err: Display>>(&self, name: &str, default: T) -> Result<T> {
        Ok(self.optional_param(name)?.unwrap_or(default))
    }

    fn optional_param<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.scope.names_read_in_run.locked().insert(name.to_owned());
        self.scope.params_read.locked().insert((name.to_owned(), self.scope.params.get(name).cloned()));
        let parse = |text: &String| {
            let wanted = std::any::type_name::<T>();
            text.parse().map_err(|error| {
                ErrorKind::Usage.error(format!("the parameter `{name}` is `{text}`, which is no {wanted}: {error}"))
            })
        };
        self.scope.params.get(name).map(parse).transpose()
    }

    /// The input of the parameter `name`. It is an error if there is none, or if it is absent.
    pub fn input(&self, name: &str) -> Result<DataFrame> {
        match self.inputs.get(name) {
            Some(frame) => {
                frame.clone().ok_or_else(|| ErrorKind::Refused.error(format!("the input `{name}` is absent")))
            }
            None => Err(ErrorKind::Refused.error(unknown("input", name, self.inputs.keys()))),
        }
    }

    /// The names of the inputs that are present.
    pub fn input_names(&self) -> Vec<String> {
        self.inputs.iter().filter(|(_, frame)| frame.is_some()).map(|(name, _)| name.clone()).collect()
    }

    /// Replaces an input, before the function is called. It is an error if there is none of that name.
    pub fn set_input(&mut self, name: &str, frame: DataFrame) -> Result<()> {
        if !self.inputs.contains_key(name) {
            return Err(ErrorKind::Refused.error(unknown("input", name, self.inputs.keys())));
        }
        let aliased =
            frame.schema().iter().all(|(qualifier, _)| qualifier.is_some_and(|qualifier| qualifier.table() == name));
        self.inputs.insert(name.to_owned(), Some(if aliased { frame } else { frame.alias(name)? }));
        Ok(())
    }

    /// What would be written. It is an error before the function has returned.
    pub fn output(&self) -> Result<DataFrame> {
        self.output.clone().ok_or_else(|| {
            ErrorKind::Refused.error("there is no output before the function has returned; use `post_transform`")
        })
    }

    /// Replaces the output. Before the function has returned, that fails the pipe.
    pub fn set_output(&mut self, frame: DataFrame) {
        self.output = Some(frame);
    }

    /// What interceptors have noted for each other in this attempt.
    pub fn metadata(&self) -> &BTreeMap<String, String> {
        &self.metadata
    }

    /// Notes something for later interceptors, and for the function.
    pub fn set_metadata(&mut self, key: impl Into<String>, value: impl ToString) {
        self.metadata.insert(key.into(), value.to_string());
    }
}

impl fmt::Debug for PipeContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PipeContext")
            .field("pipe_id", &self.pipe_id)
            .field("attempt", &self.attempt())
            .finish_non_exhaustive()
    }
}
