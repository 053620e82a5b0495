//! A pipe's interceptors, in the order they run.

use std::sync::Arc;

use kindling_base::error::{Error, ErrorKind, Result, guarded};
use kindling_core::signal::{InterceptorError, Signal};

use super::{Action, Interceptor, PipeContext};

/// An interceptor, with what is known of it for messages and for planning.
#[derive(Clone)]
pub(crate) struct NamedInterceptor {
    /// The name of a user's interceptor, or of a built-in.
    pub(crate) name: Option<String>,
    /// Whether a user wrote it, so that there is no telling what it does.
    pub(crate) custom: bool,
    pub(crate) side: InterceptorSide,
    pub(crate) interceptor: Arc<dyn Interceptor>,
}

/// On which side of the function an interceptor does anything, as far as is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum InterceptorSide {
    Before,
    After,
    Around,
}

/// Interceptors, sorted by priority.
pub(crate) struct Chain(Vec<NamedInterceptor>);

/// The point of an attempt at which interceptors are called.
#[derive(Clone, Copy)]
pub(crate) enum InterceptorPhase<'a> {
    Before,
    After,
    Failed(&'a Error),
}

impl Chain {
    /// Among equal priorities, `interceptors` keep their order.
    pub(crate) fn new(interceptors: impl IntoIterator<Item = NamedInterceptor>) -> Self {
        let mut interceptors: Vec<_> = interceptors.into_iter().collect();
        interceptors.sort_by_key(|named| named.interceptor.priority());
        Self(interceptors)
    }

    /// Runs each interceptor until one wants something other than to go on, which is returned
    /// as an error of the kind that the runner acts on.
    pub(crate) async fn run(&self, cx: &mut PipeContext, phase: InterceptorPhase<'_>) -> Result<()> {
        for NamedInterceptor { name, interceptor, .. } in &self.0 {
            let action = match phase {
                InterceptorPhase::Before => guarded(interceptor.pre_transform(cx)).await,
                InterceptorPhase::After => guarded(interceptor.post_transform(cx)).await,
                InterceptorPhase::Failed(error) => guarded(interceptor.on_error(cx, error)).await,
            };
            return Err(match (action, name) {
                (Ok(Action::Continue), _) => continue,
                (Ok(Action::Skip(reason)), _) => ErrorKind::Skip.error(reason),
                (Ok(Action::Fail(message)), _) => ErrorKind::Refused.error(message),
                (Ok(Action::Retry), name) => ErrorKind::Retry.error(match phase {
                    InterceptorPhase::Failed(error) => error.to_string(),
                    InterceptorPhase::Before | InterceptorPhase::After => {
                        format!("`{}` asked for another attempt", name.as_deref().unwrap_or_default())
                    }
                }),
                (Err(error), None) => error,
                (Err(error), Some(name)) => {
                    cx.scope.signals.send(Signal::InterceptorError(InterceptorError::new(
                        cx.pipe_id().to_owned(),
                        name.clone(),
                        error.to_string(),
                    )));
                    let error = error.within(format!("interceptor `{name}`"));
                    if let InterceptorPhase::Failed(first) = phase {
                        error.within(format!("{first}; and then"))
                    } else {
                        error
                    }
                }
            });
        }
        Ok(())
    }
}
