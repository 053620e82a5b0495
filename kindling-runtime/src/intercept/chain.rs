//! A pipe's interceptors, in the order they run.

use std::sync::Arc;

use kindling_core::signal::{InterceptorError, Signal};

use super::{Action, Interceptor, PipeContext};
use crate::error::{Error, Kind, Result, guarded};

#[derive(Clone)]
pub(crate) struct Link {
    /// The name of a user's interceptor, or of a built-in.
    pub(crate) name: Option<String>,
    /// Whether a user wrote it, so that there is no telling what it does.
    pub(crate) custom: bool,
    pub(crate) acts: Acts,
    pub(crate) interceptor: Arc<dyn Interceptor>,
}

/// On which side of the function an interceptor does anything, as far as is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Acts {
    Before,
    After,
    Around,
}

pub(crate) struct Chain(Vec<Link>);

#[derive(Clone, Copy)]
pub(crate) enum Moment<'a> {
    Before,
    After,
    Failed(&'a Error),
}

impl Chain {
    /// Among equal priorities, `links` keep their order.
    pub(crate) fn new(links: impl IntoIterator<Item = Link>) -> Self {
        let mut links: Vec<_> = links.into_iter().collect();
        links.sort_by_key(|link| link.interceptor.priority());
        Self(links)
    }

    /// Runs each interceptor until one wants something other than to go on, which is returned
    /// as an error of the kind that the runner acts on.
    pub(crate) async fn run(&self, cx: &mut PipeContext, moment: Moment<'_>) -> Result<()> {
        for Link { name, interceptor, .. } in &self.0 {
            let action = match moment {
                Moment::Before => guarded(interceptor.pre_transform(cx)).await,
                Moment::After => guarded(interceptor.post_transform(cx)).await,
                Moment::Failed(error) => guarded(interceptor.on_error(cx, error)).await,
            };
            return Err(match (action, name) {
                (Ok(Action::Continue), _) => continue,
                (Ok(Action::Skip(reason)), _) => Kind::Skip.error(reason),
                (Ok(Action::Fail(message)), _) => Kind::Refused.error(message),
                (Ok(Action::Retry), name) => Kind::Retry.error(match moment {
                    Moment::Failed(error) => error.to_string(),
                    _ => format!("`{}` asked for another attempt", name.as_deref().unwrap_or_default()),
                }),
                (Err(error), None) => error,
                (Err(error), Some(name)) => {
                    cx.scope.signals.send(Signal::InterceptorError(InterceptorError::new(
                        cx.pipe_id().to_owned(),
                        name.clone(),
                        error.to_string(),
                    )));
                    let error = error.within(format!("interceptor `{name}`"));
                    if let Moment::Failed(first) = moment { error.within(format!("{first}; and then")) } else { error }
                }
            });
        }
        Ok(())
    }
}
