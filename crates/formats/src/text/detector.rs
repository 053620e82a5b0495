//! Detects a column's decimal mark or date order from the rest of its file, when one value is ambiguous.
//!
//! The file is read a second time, only when a value is ambiguous and only as far as the answer. It is read from the
//! top, so the answer does not depend on which thread asks first.

use std::collections::HashMap;
use std::sync::Mutex;

use datafusion::arrow::datatypes::{DataType, Field};
use kindling_base::Locked;
use kindling_base::error::Result;
use kindling_base::exec::feed::Lazy;
use kindling_base::types::exact_cast::normalized_name;
use kindling_base::types::header;

use super::dates::{self, DateOrder};
use super::numbers;

/// Detects the decimal marks and date orders of one file. The threads that decode the file share it.
pub(crate) struct FormatDetector(Mutex<State>);

/// The progress of the second pass over the file.
struct State {
    chunks: Lazy<FormatVotes>,
    /// The votes of each chunk that has been read.
    seen: Vec<FormatVotes>,
}

/// The decimal marks and date orders of the first unambiguous values of each column, in one chunk.
#[derive(Default)]
pub(crate) struct FormatVotes {
    marks: HashMap<String, Vec<u8>>,
    orders: HashMap<String, Vec<DateOrder>>,
}

/// How many unambiguous values of a column are counted.
const MAX_VOTES: usize = 200;

/// The choice of at least nine in ten of `votes`. A stray value must not change how a whole column is read.
fn consensus<T: Copy + PartialEq>(votes: &[T]) -> Option<T> {
    votes.iter().copied().find(|vote| votes.iter().filter(|other| *other == vote).count() * 10 >= votes.len() * 9)
}

/// The key under which votes are kept for the field `name` of the column `parent`.
pub(crate) fn column_key(parent: &str, name: &str) -> String {
    format!("{parent}/{}", normalized_name(name))
}

/// The keys of the numbers and dates in `field`, each with whether it is a number.
pub(crate) fn columns_to_detect(parent: &str, field: &Field) -> Vec<(String, bool)> {
    fn within(key: String, ty: &DataType) -> Vec<(String, bool)> {
        match ty {
            DataType::Struct(fields) => fields.iter().flat_map(|field| columns_to_detect(&key, field)).collect(),
            DataType::List(item) => within(key, item.data_type()),
            _ if ty.is_numeric() || ty.is_temporal() => vec![(key, ty.is_numeric())],
            _ => Vec::new(),
        }
    }
    within(column_key(parent, header(field)), field.data_type())
}

impl FormatVotes {
    pub(crate) fn observe(&mut self, column: &str, is_number: bool, text: &str) {
        fn add_vote<T>(votes: &mut HashMap<String, Vec<T>>, column: &str, implied: impl FnOnce() -> Option<T>) {
            if votes.get(column).is_none_or(|votes| votes.len() < MAX_VOTES)
                && let Some(vote) = implied()
            {
                votes.entry(column.to_owned()).or_default().push(vote);
            }
        }
        if is_number {
            add_vote(&mut self.marks, column, || numbers::implied_mark(text));
        } else {
            add_vote(&mut self.orders, column, || {
                dates::iso_has_time(text).is_none().then(|| dates::implied_order(text))?
            });
        }
    }
}

impl FormatDetector {
    pub(crate) fn new(chunks: Lazy<FormatVotes>) -> Self {
        Self(Mutex::new(State { chunks, seen: Vec::new() }))
    }

    pub(crate) fn empty() -> Self {
        Self::new(Box::new(std::iter::empty()))
    }

    /// The decimal mark of `column`, or else the one that the other columns agree on. It is `presumed` if no value
    /// shows one, and `None` if the column's own values disagree.
    pub(super) fn mark(&self, column: &str, presumed: Option<u8>) -> Result<Option<u8>> {
        let mut own = Vec::new();
        let mut all = Vec::new();
        self.read_until(|chunk_votes| {
            own.extend(chunk_votes.marks.get(column).into_iter().flatten());
            all.extend(chunk_votes.marks.values().flatten());
            if own.is_empty() { all.len() >= MAX_VOTES } else { own.len() >= MAX_VOTES }
        })?;
        own.truncate(MAX_VOTES);
        Ok(if own.is_empty() { consensus(&all).or(presumed) } else { consensus(&own) })
    }

    pub(super) fn order(&self, column: &str) -> Result<Option<DateOrder>> {
        let mut votes = Vec::new();
        self.read_until(|chunk_votes| {
            votes.extend(chunk_votes.orders.get(column).into_iter().flatten());
            votes.len() >= MAX_VOTES
        })?;
        votes.truncate(MAX_VOTES);
        Ok(consensus(&votes))
    }

    /// Passes the votes of each chunk to `is_enough`, from the top, until it returns true or the file ends.
    fn read_until(&self, mut is_enough: impl FnMut(&FormatVotes) -> bool) -> Result<()> {
        let mut state = self.0.locked();
        let mut is_done = state.seen.iter().any(&mut is_enough);
        while !is_done && let Some(chunk_votes) = state.chunks.next().transpose()? {
            is_done = is_enough(&chunk_votes);
            state.seen.push(chunk_votes);
        }
        Ok(())
    }
}
