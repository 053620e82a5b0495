//! Dates, timestamps and intervals.
//!
//! Timestamps are in microseconds, because DataFusion's nanoseconds reach only from 1677 to 2262. A timestamp
//! with a zone is an instant, and is read in UTC. One without is a local time: what a clock shows.

mod arguments;
mod arithmetic;
mod casts;
mod construct;
mod difference;
mod interval;
mod parts;
mod patterns;
mod series;
mod syntax;
mod truncate;
mod unit;
mod values;
mod zones;

use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    arithmetic::register(dialect);
    casts::register(dialect);
    construct::register(dialect);
    difference::register(dialect);
    interval::register(dialect);
    parts::register(dialect);
    patterns::register(dialect);
    series::register(dialect);
    syntax::register(dialect);
    truncate::register(dialect);
    zones::register(dialect);
}
