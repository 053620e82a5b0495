//! Made-up JSON messages at a steady rate, with a value for each declared field.
//!
//! A message follows from its number and the moment of the first, so a batch can be made again.

use async_trait::async_trait;
use chrono::{DateTime, SecondsFormat, Utc};
use datafusion::arrow::datatypes::SchemaRef;
use kindling_base::error::Result;
use kindling_core::entity::Entity;
use kindling_core::schema::{Column, Origin, Type};
use kindling_core::source;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use twox_hash::XxHash3_128;

use crate::messages::{Message, Messages, SCHEMA};
use crate::registry::Connector;
use crate::{Fetched, Source, Wanted};

const SECOND: i128 = 1_000_000;

/// The connector that generates messages.
pub(crate) struct Rate {
    columns: &'static [Column],
    per_second: u64,
    /// How long it takes to reach that speed, in microseconds.
    ramp_up: i64,
}

/// The number of the next message, and its time.
#[derive(Serialize, Deserialize)]
struct Cursor {
    next: i64,
    /// When message `next` is due at full speed, in microseconds. The rate may change between runs.
    due: i64,
    /// When the first message was due, under `ramp_up`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    began: Option<i64>,
}

/// A speed that grows evenly from nothing to the full one. Times are in microseconds.
#[derive(Clone, Copy)]
struct Ramp {
    began: i64,
    length: i64,
}

impl Ramp {
    /// The time by which the full speed would have made as many messages as the ramp has by `time`.
    fn at_full_speed(self, time: i64) -> i64 {
        let climbed = i128::from((time - self.began).clamp(0, self.length));
        time - (climbed - climbed * climbed / i128::from(2 * self.length).max(1)) as i64
    }

    /// The inverse of [`Self::at_full_speed`].
    fn on_clock(self, time: i64) -> i64 {
        match time - self.began {
            made @ 0.. if made < self.length / 2 => {
                self.began + (2 * i128::from(made) * i128::from(self.length)).isqrt() as i64
            }
            0.. => time + self.length / 2,
            _ => time,
        }
    }
}

impl Connector for Rate {
    fn new(entity: &Entity, source: &source::Source) -> Self {
        let options = &source.fetch_options;
        Self {
            columns: entity.columns,
            per_second: options.rows_per_second.unwrap_or(100),
            ramp_up: options.ramp_up.as_micros() as i64,
        }
    }
}

#[async_trait]
impl Source for Rate {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let now = DateTime::<Utc>::from(wanted.as_of).timestamp_micros();
        let rate = i128::from(self.per_second);
        // It began a second ago, so that a first run has something to show.
        let first = now - SECOND as i64;
        let new = Cursor { next: 0, due: first, began: (self.ramp_up > 0).then_some(first) };
        let Cursor { next, due, began } = crate::parse_cursor(wanted)?.unwrap_or(new);
        let ramp = began.map_or(Ramp { began: 0, length: 0 }, |began| Ramp { began, length: self.ramp_up });
        let now = ramp.at_full_speed(now);
        let available = (i128::from(now - due) * rate / SECOND).clamp(0, i64::MAX.into()) as i64;
        let due_after = |count: i64| due + (i128::from(count) * SECOND / rate) as i64;
        let mut messages = Messages::default();
        let mut count = 0;
        while count < available && messages.room(wanted.max_rows) > 0 {
            let number = next + count;
            let micros = ramp.on_clock(due_after(count));
            let value = record(self.columns, number, DateTime::from_timestamp_micros(micros).unwrap_or_default());
            let value = value.to_string();
            let key = number.to_string();
            messages.push(Message {
                value: Some(value.as_bytes()),
                key: Some(key.as_bytes()),
                topic: "rate",
                offset: Some(number),
                timestamp: Some(micros),
                ..Message::default()
            })?;
            count += 1;
        }
        let cursor = serde_json::to_string(&Cursor { next: next + count, due: due_after(count), began })?;
        Ok(Fetched::new(messages.finish()?, cursor).more(count < available).lag((available - count) as u64))
    }
}

fn record(columns: &[Column], number: i64, at: DateTime<Utc>) -> Value {
    let named = columns.iter().filter_map(|column| match column.origin {
        Origin::Named(key) => Some((key, value(column.name, column.ty, number, at))),
        Origin::File | Origin::Message(_) => None,
    });
    named.collect()
}

fn value(name: &str, ty: Type, number: i64, at: DateTime<Utc>) -> Value {
    let below_hundred = || (XxHash3_128::oneshot_with_seed(number as u64, name.as_bytes()) % 100) as u64;
    match ty {
        Type::Int(bits) if name == "value" || name == "id" => (number & (i64::MAX >> (64 - bits))).into(),
        Type::Decimal(precision, scale) => (below_hundred() % 10_u64.pow((precision - scale).min(2).into())).into(),
        Type::Int(_) | Type::Float(_) => below_hundred().into(),
        Type::Bool => (below_hundred() < 50).into(),
        Type::Text | Type::Binary => format!("{name}-{}", below_hundred() % 10).into(),
        Type::Date => at.date_naive().to_string().into(),
        Type::Timestamp => at.to_rfc3339_opts(SecondsFormat::Micros, true).into(),
        Type::List { item, .. } => json!([value(name, *item, number, at)]),
        Type::Record(columns) => record(columns, number, at),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ramp_makes_half_of_what_the_full_speed_would() {
        let ramp = Ramp { began: 100, length: 80 };
        for (on_clock, at_full_speed) in [(90, 90), (100, 100), (140, 110), (180, 140), (200, 160)] {
            assert_eq!((ramp.at_full_speed(on_clock), ramp.on_clock(at_full_speed)), (at_full_speed, on_clock));
        }
    }
}
