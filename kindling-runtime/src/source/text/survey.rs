//! Settles from the rest of a file what one value leaves open.
//!
//! The file is read a second time, only when a value asks and only as far as the answer. It
//! is read from the top, so the answer does not depend on which thread asks first.

use std::collections::HashMap;
use std::sync::Mutex;

use datafusion::arrow::datatypes::{DataType, Field};

use super::dates::{self, Order};
use super::numbers;
use crate::Locked;
use crate::engine::feed::Lazy;
use crate::error::Result;
use crate::types::fit::loose;
use crate::types::header;

pub(crate) struct Survey(Mutex<State>);

struct State {
    chunks: Lazy<Evidence>,
    /// What each chunk read so far has shown.
    seen: Vec<Evidence>,
}

/// What the first telling values of each column show, in one chunk.
#[derive(Default)]
pub(crate) struct Evidence {
    marks: HashMap<String, Vec<u8>>,
    orders: HashMap<String, Vec<Order>>,
}

/// How many telling values of a column are heard.
const WITNESSES: usize = 200;

/// What nearly all of `votes` say. A stray value must not turn a whole column round.
fn consensus<T: Copy + PartialEq>(votes: &[T]) -> Option<T> {
    votes.iter().copied().find(|vote| votes.iter().filter(|other| *other == vote).count() * 10 >= votes.len() * 9)
}

/// The name that a survey knows `field` by, within the column `parent`.
pub(crate) fn column_key(parent: &str, name: &str) -> String {
    format!("{parent}/{}", loose(name))
}

/// The keys of the numbers and dates in `field`, each with whether it is a number.
pub(crate) fn surveyed(parent: &str, field: &Field) -> Vec<(String, bool)> {
    fn within(key: String, ty: &DataType) -> Vec<(String, bool)> {
        match ty {
            DataType::Struct(fields) => fields.iter().flat_map(|field| surveyed(&key, field)).collect(),
            DataType::List(item) => within(key, item.data_type()),
            _ if ty.is_numeric() || ty.is_temporal() => vec![(key, ty.is_numeric())],
            _ => Vec::new(),
        }
    }
    within(column_key(parent, header(field)), field.data_type())
}

impl Evidence {
    pub(crate) fn observe(&mut self, column: &str, is_number: bool, text: &str) {
        fn hear<T>(votes: &mut HashMap<String, Vec<T>>, column: &str, shown: impl FnOnce() -> Option<T>) {
            if votes.get(column).is_none_or(|votes| votes.len() < WITNESSES)
                && let Some(vote) = shown()
            {
                votes.entry(column.to_owned()).or_default().push(vote);
            }
        }
        if is_number {
            hear(&mut self.marks, column, || numbers::mark_shown(text));
        } else {
            hear(&mut self.orders, column, || dates::iso_form(text).is_none().then(|| dates::order_shown(text))?);
        }
    }
}

impl Survey {
    pub(crate) fn new(chunks: Lazy<Evidence>) -> Self {
        Self(Mutex::new(State { chunks, seen: Vec::new() }))
    }

    pub(crate) fn of_nothing() -> Self {
        Self::new(Box::new(std::iter::empty()))
    }

    /// The decimal mark of `column`, or else the one that the other columns agree on. It is
    /// `presumed` if nothing tells, and `None` if the column's own values disagree.
    pub(super) fn mark(&self, column: &str, presumed: Option<u8>) -> Result<Option<u8>> {
        let (mut own, mut all) = (Vec::new(), Vec::new());
        self.hear_until(|evidence| {
            own.extend(evidence.marks.get(column).into_iter().flatten());
            all.extend(evidence.marks.values().flatten());
            if own.is_empty() { all.len() >= WITNESSES } else { own.len() >= WITNESSES }
        })?;
        own.truncate(WITNESSES);
        Ok(if own.is_empty() { consensus(&all).or(presumed) } else { consensus(&own) })
    }

    pub(super) fn order(&self, column: &str) -> Result<Option<Order>> {
        let mut votes = Vec::new();
        self.hear_until(|evidence| {
            votes.extend(evidence.orders.get(column).into_iter().flatten());
            votes.len() >= WITNESSES
        })?;
        votes.truncate(WITNESSES);
        Ok(consensus(&votes))
    }

    /// Shows `is_enough` each chunk from the top, until it has seen enough or the file ends.
    fn hear_until(&self, mut is_enough: impl FnMut(&Evidence) -> bool) -> Result<()> {
        let mut state = self.0.locked();
        let mut is_done = state.seen.iter().any(&mut is_enough);
        while !is_done && let Some(evidence) = state.chunks.next().transpose()? {
            is_done = is_enough(&evidence);
            state.seen.push(evidence);
        }
        Ok(())
    }
}
