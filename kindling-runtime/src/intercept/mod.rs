//! Code that runs before and after a pipe's function.

pub(crate) mod builtins;
pub(crate) mod chain;
pub(crate) mod context;
pub(crate) mod hook;

use async_trait::async_trait;
use kindling_base::error::{Error, Result};

pub use self::context::PipeContext;

/// Code that runs around each attempt of a pipe.
///
/// Frames are plans, so an interceptor changes what will be computed; it sees rows only if it
/// runs a frame itself. Nothing is published until every interceptor has returned and the rules
/// have passed. An attempt may be made again, so whatever else an interceptor does should bear
/// repeating. One value serves all its pipes, perhaps at the same time.
#[async_trait]
pub trait Interceptor: Send + Sync + 'static {
    /// Lower runs first, before the function and after it alike. Input rules run at 10.
    fn priority(&self) -> i32 {
        DEFAULT_PRIORITY
    }

    /// Runs before the function. It may replace inputs.
    async fn pre_transform(&self, _cx: &mut PipeContext) -> Result<Action> {
        Ok(Action::Continue)
    }

    /// Runs after the function, and before the output's rules. It may replace the output.
    async fn post_transform(&self, _cx: &mut PipeContext) -> Result<Action> {
        Ok(Action::Continue)
    }

    /// Runs when an attempt has failed and published nothing. The first action other than
    /// `Continue` decides; if there is none, the error stands and the pipe's `retries` apply.
    async fn on_error(&self, _cx: &mut PipeContext, _error: &Error) -> Result<Action> {
        Ok(Action::Continue)
    }
}

pub(crate) const DEFAULT_PRIORITY: i32 = 50;

/// What an [`Interceptor`] wants to happen next.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Go on.
    Continue,
    /// Write nothing, and count the pipe as skipped for this reason.
    Skip(String),
    /// Write nothing, and fail the pipe with this message.
    Fail(String),
    /// Start the pipe again: up to three times, or as often as its `retries` if that is more.
    Retry,
}
