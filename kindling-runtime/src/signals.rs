//! Sends signals to listeners. Listeners observe a run, and cannot change it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use kindling_base::error::Error;
use kindling_base::warnings::Warnings;
use kindling_core::signal::Signal;

/// A function that is called with each signal.
pub(crate) type Listener = Arc<dyn Fn(&Signal) + Send + Sync>;

/// The listeners of one run.
#[derive(Clone, Default)]
pub(crate) struct Signals {
    listeners: Arc<[Listener]>,
    /// The run's own warnings, where a listener's panic is reported.
    pub(crate) warnings: Warnings,
}

impl Signals {
    pub(crate) fn new(listeners: Vec<Listener>, warnings: Warnings) -> Self {
        Self { listeners: listeners.into(), warnings }
    }

    pub(crate) fn send(&self, signal: Signal) {
        for listener in self.listeners.iter() {
            if let Err(payload) = catch_unwind(AssertUnwindSafe(|| listener(&signal))) {
                self.warnings.warn(format!("a listener {}", Error::from_panic(payload)));
            }
        }
    }
}
