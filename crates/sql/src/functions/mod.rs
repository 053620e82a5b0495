//! Other engines' functions and operators, apart from those of numbers and times.

mod aggregates;
mod conditional;
mod hashes;
mod json;
mod lists;
mod text;
mod windows;

pub(crate) use self::aggregates::AggregateSyntax;
use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    aggregates::register(dialect);
    conditional::register(dialect);
    hashes::register(dialect);
    json::register(dialect);
    lists::register(dialect);
    text::register(dialect);
    windows::register(dialect);
}
