//! Warnings, gathered from whichever thread meets them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::Locked;

#[derive(Debug, Clone, Default)]
pub(crate) struct Notes(Arc<Mutex<BTreeMap<String, String>>>);

impl Notes {
    pub(crate) fn warn(&self, message: String) {
        self.warn_once(message.clone(), message);
    }

    /// Keeps one message a topic, so that a thousand files do not give a thousand warnings.
    pub(crate) fn warn_once(&self, topic: String, mut message: String) {
        crate::secrets::scrub(&mut message);
        self.0.locked().entry(topic).or_insert(message);
    }

    /// Empties it, and gives each message with its topic.
    pub(crate) fn take_by_topic(&self) -> BTreeMap<String, String> {
        std::mem::take(&mut *self.0.locked())
    }

    pub(crate) fn take(&self) -> Vec<String> {
        self.take_by_topic().into_values().collect()
    }
}
