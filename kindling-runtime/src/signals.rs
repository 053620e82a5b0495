//! Tells listeners what happens. They observe, and cannot change a run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use kindling_core::signal::Signal;

use crate::error::Error;
use crate::notes::Notes;

pub(crate) type Listener = Arc<dyn Fn(&Signal) + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct Signals {
    listeners: Arc<[Listener]>,
    /// The run's own warnings, where a listener's panic is reported.
    pub(crate) notes: Notes,
}

impl Signals {
    pub(crate) fn new(listeners: Vec<Listener>, notes: Notes) -> Self {
        Self { listeners: listeners.into(), notes }
    }

    pub(crate) fn send(&self, signal: Signal) {
        for listener in self.listeners.iter() {
            if let Err(payload) = catch_unwind(AssertUnwindSafe(|| listener(&signal))) {
                self.notes.warn(format!("a listener {}", Error::from_panic(payload)));
            }
        }
    }
}
