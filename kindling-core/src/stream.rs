//! When a stream's pipes run, and how they are doing.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::words::{self, keywords};

/// When a pipe of a stream looks for new rows. Its text is that of `--trigger`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trigger {
    /// At this interval, which must be above zero and at most 365 days.
    Every(Duration),
    /// For one batch.
    Once,
    /// Until it has taken all that was there when it began.
    AvailableNow,
    /// As soon as its last batch is committed.
    Continuous,
}

impl Trigger {
    /// Refuses an interval that is out of range.
    #[doc(hidden)]
    pub fn checked(self) -> Result<Self, String> {
        match self {
            Self::Every(interval) if interval.is_zero() || interval > Duration::from_secs(365 * 86_400) => {
                Err("a trigger's interval must be above zero and at most 365 days".into())
            }
            Self::Every(_) | Self::Once | Self::AvailableNow | Self::Continuous => Ok(self),
        }
    }

    /// Whether a pipe with this trigger ends by itself.
    #[doc(hidden)]
    pub fn is_finite(self) -> bool {
        matches!(self, Self::Once | Self::AvailableNow)
    }
}

impl FromStr for Trigger {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, humantime::parse_duration(text)) {
            ("once", _) => Ok(Self::Once),
            ("available-now", _) => Ok(Self::AvailableNow),
            ("continuous", _) => Ok(Self::Continuous),
            (_, Ok(interval)) => Self::Every(interval).checked(),
            _ => Err(words::unknown("trigger", text, ["10s", "once", "available-now", "continuous"])),
        }
    }
}

keywords! {
    /// How a pipe of a stream is doing.
    #[derive(Default)]
    #[non_exhaustive]
    StreamState, "state" {
        /// It takes in what comes. Having nothing to read is no stall.
        #[default]
        Active = "active",
        /// It cannot reach a broker or a store, or has not moved for `stall_after`.
        Stalled = "stalled",
        /// Its last batch failed, or its process died.
        Failed = "failed",
        /// It has ended well.
        Completed = "completed",
    }
}

/// The health of one pipe of a stream.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PipeHealth {
    /// The pipe's id.
    pub pipe: String,
    /// How it is doing.
    pub state: StreamState,
    /// The rows, messages, files or versions that it had yet to read at its last poll, if its input tells.
    pub lag: Option<u64>,
    /// The rows that it took in each second, over the last ten seconds.
    pub rows_per_second: f64,
    /// The batches that it has committed since the stream began.
    pub batches: u64,
    /// The rows that its committed batches wrote.
    pub rows_written: u64,
    /// The input rows that it keeps for groups that are still open.
    pub rows_held: u64,
    /// Its last error, which stays after it has recovered.
    pub last_error: Option<String>,
}

impl PipeHealth {
    /// Whether it is active or completed.
    pub fn is_healthy(&self) -> bool {
        matches!(self.state, StreamState::Active | StreamState::Completed)
    }
}
