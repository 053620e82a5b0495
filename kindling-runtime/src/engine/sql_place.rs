//! Says where in the user's files the SQL stands that an error is about.

use std::sync::{Arc, Mutex};

use datafusion::common::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use kindling_base::Locked;
use kindling_base::error::{Error, ErrorKind, causes, comes_from_storage};

/// The file and the line at which a query starts.
#[derive(Debug, Clone, PartialEq)]
pub struct SqlPlace {
    pub(crate) file: Arc<str>,
    pub(crate) line: u64,
}

/// The places of the queries that a session has planned, in that order. It is one of the session's extensions.
#[derive(Default)]
pub(super) struct PlannedQueries(Mutex<Vec<SqlPlace>>);

impl SqlPlace {
    /// Notes that the session of `state` plans the query here.
    pub(super) fn note(&self, state: &SessionState) {
        if let Some(planned) = state.config().get_extension::<PlannedQueries>() {
            let mut places = planned.0.locked();
            places.retain(|place| place != self);
            places.push(self.clone());
        }
    }

    /// Puts this place before `error`, with the line of the word at fault if DataFusion knows it.
    pub(super) fn locate(&self, error: Error) -> Error {
        let span = causes(&error).find_map(|cause| cause.downcast_ref::<DataFusionError>()?.diagnostic()?.span);
        let line = self.line + span.map_or(0, |span| span.start.line.saturating_sub(1));
        error.at_line(line).in_file(&self.file)
    }
}

/// Puts the place of the session's SQL before an error that DataFusion raised while it optimized or ran a plan.
///
/// Such an error does not tell which part of the plan it is from. So where a pipe has several queries, all are named.
pub(crate) fn locate_in_session(session: &SessionContext, error: Error) -> Error {
    let is_from_query = matches!(error.kind(), ErrorKind::Plan | ErrorKind::Other)
        && error.place().is_none()
        && causes(&error).any(|cause| cause.is::<DataFusionError>())
        && !comes_from_storage(&error);
    let Some(planned) = session.copied_config().get_extension::<PlannedQueries>().filter(|_| is_from_query) else {
        return error;
    };
    let mut places = planned.0.locked().clone();
    let Some(last) = places.pop() else { return error };
    let earlier: Vec<_> = places.iter().map(|place| format!("{}: line {}", place.file, place.line)).collect();
    let error = error.at_line(last.line).in_file(&last.file);
    if earlier.is_empty() {
        error
    } else {
        error.and(&format!(" (or in the SQL that this reads, at {})", earlier.join(", ")))
    }
}

/// Starts the list of a session's queries anew, for another pipe.
pub(crate) fn forget_queries(session: &SessionContext) {
    session.copied_config().get_extension::<PlannedQueries>().iter().for_each(|planned| planned.0.locked().clear());
}
