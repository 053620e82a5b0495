//! An `async fn` as an interceptor.

use std::any::{Any, TypeId};
use std::sync::Arc;

use futures::future::BoxFuture;
use kindling_base::delegate_async;
use kindling_base::error::Result;

use super::{Action, DEFAULT_PRIORITY, Interceptor, PipeContext};

/// What `#[pre_transform]` and `#[post_transform]` make of a function.
#[derive(Clone)]
pub struct Hook {
    /// The function's name.
    pub name: String,
    /// Whether it runs before the pipe's function.
    pub before: bool,
    /// Its priority, if the user gave one.
    pub priority: Option<i32>,
    /// The function.
    pub function: HookFunction,
}

/// A hook's function, with its type erased.
#[derive(Clone)]
pub struct HookFunction {
    /// Tells it from another of the same name.
    pub(crate) id: TypeId,
    call: Call,
}

type Call = Arc<dyn for<'a> Fn(&'a mut PipeContext) -> BoxFuture<'a, Result<Action>> + Send + Sync>;

/// A function that can be a hook. The trait lets its future borrow the context.
#[diagnostic::on_unimplemented(
    message = "this function cannot be an interceptor",
    label = "expected an `async fn(cx: &mut PipeContext) -> Result<Action>`"
)]
pub trait HookSignature<'a>: Send + Sync + 'static {
    /// Calls it.
    fn call(&self, cx: &'a mut PipeContext) -> BoxFuture<'a, Result<Action>>;
}

#[diagnostic::do_not_recommend]
impl<'a, F, Fut> HookSignature<'a> for F
where
    F: Fn(&'a mut PipeContext) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Action>> + Send + 'a,
{
    fn call(&self, cx: &'a mut PipeContext) -> BoxFuture<'a, Result<Action>> {
        Box::pin(self(cx))
    }
}

/// Erases the function's type.
pub fn hook_function(function: impl for<'a> HookSignature<'a>) -> HookFunction {
    HookFunction { id: function.type_id(), call: Arc::new(move |cx| function.call(cx)) }
}

impl Interceptor for Hook {
    fn priority(&self) -> i32 {
        self.priority.unwrap_or(DEFAULT_PRIORITY)
    }

    delegate_async!(pre_transform<'cx>(cx: &'cx mut PipeContext) -> Result<Action> => if_before);

    delegate_async!(post_transform<'cx>(cx: &'cx mut PipeContext) -> Result<Action> => if_after);
}

impl Hook {
    fn if_before<'a>(&'a self, cx: &'a mut PipeContext) -> BoxFuture<'a, Result<Action>> {
        if self.before { (self.function.call)(cx) } else { Box::pin(std::future::ready(Ok(Action::Continue))) }
    }

    fn if_after<'a>(&'a self, cx: &'a mut PipeContext) -> BoxFuture<'a, Result<Action>> {
        if self.before { Box::pin(std::future::ready(Ok(Action::Continue))) } else { (self.function.call)(cx) }
    }
}
