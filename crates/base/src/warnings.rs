//! Warnings, gathered from whichever thread meets them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::Locked;

/// A shared set of warnings, with one message for each topic.
#[derive(Debug, Clone, Default)]
pub struct Warnings {
    by_topic: Arc<Mutex<BTreeMap<String, String>>>,
    is_logged: bool,
}

impl Warnings {
    /// A set that logs each warning as it comes, for work that ends in no report.
    pub fn logged() -> Self {
        Self { is_logged: true, ..Self::default() }
    }

    pub fn warn(&self, message: String) {
        self.warn_once(message.clone(), message);
    }

    /// Keeps one message a topic, so that a thousand files do not give a thousand warnings.
    pub fn warn_once(&self, topic: String, mut message: String) {
        crate::secrets::redact_in_place(&mut message);
        let mut by_topic = self.by_topic.locked();
        if self.is_logged && !by_topic.contains_key(&topic) {
            tracing::warn!("{message}");
        }
        by_topic.entry(topic).or_insert(message);
    }

    /// Empties the set, and gives each message with its topic.
    pub fn take_by_topic(&self) -> BTreeMap<String, String> {
        std::mem::take(&mut *self.by_topic.locked())
    }

    pub fn take(&self) -> Vec<String> {
        self.take_by_topic().into_values().collect()
    }
}
