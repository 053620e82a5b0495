//! Made-up JSON messages at a steady rate, with a value for each declared field.
//!
//! A message follows from its number and the moment of the first, so a batch can be made again.

use async_trait::async_trait;
use chrono::{DateTime, SecondsFormat, Utc};
use datafusion::arrow::datatypes::SchemaRef;
use kindling_core::schema::{Column, Origin, Type};
use kindling_core::source;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use twox_hash::XxHash3_128;

use super::messages::{Message, Messages, SCHEMA};
use super::{Fetched, Source, Wanted};
use crate::error::Result;

const SECOND: i128 = 1_000_000;

pub(super) struct Rate {
    columns: &'static [Column],
    per_second: u64,
}

#[derive(Serialize, Deserialize)]
struct Cursor {
    next: i64,
    /// When message `next` is due, in microseconds. The rate may change between runs.
    due: i64,
}

impl Rate {
    pub(super) fn new(columns: &'static [Column], source: &source::Source) -> Self {
        Self { columns, per_second: source.intake.rows_per_second.unwrap_or(100) }
    }
}

#[async_trait]
impl Source for Rate {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let (now, rate) = (DateTime::<Utc>::from(wanted.as_of).timestamp_micros(), i128::from(self.per_second));
        // It began a second ago, so that a first run has something to show.
        let Cursor { next, due } = super::decode(wanted)?.unwrap_or(Cursor { next: 0, due: now - SECOND as i64 });
        let available = (i128::from(now - due) * rate / SECOND).clamp(0, i64::MAX.into()) as i64;
        let due_after = |count: i64| due + (i128::from(count) * SECOND / rate) as i64;
        let (mut messages, mut count) = (Messages::default(), 0);
        while count < available && messages.room(wanted.max_rows) > 0 {
            let (number, micros) = (next + count, due_after(count));
            let value = record(self.columns, number, DateTime::from_timestamp_micros(micros).unwrap_or_default());
            let (value, key) = (value.to_string(), number.to_string());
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
        let cursor = serde_json::to_string(&Cursor { next: next + count, due: due_after(count) })?;
        Ok(Fetched::new(messages.finish()?, cursor).more(count < available).lag((available - count) as u64))
    }
}

fn record(columns: &[Column], number: i64, at: DateTime<Utc>) -> Value {
    let named = columns.iter().filter_map(|column| match column.origin {
        Origin::Named(key) => Some((key, value(column.name, column.ty, number, at))),
        _ => None,
    });
    named.collect()
}

fn value(name: &str, ty: Type, number: i64, at: DateTime<Utc>) -> Value {
    let chance = || (XxHash3_128::oneshot_with_seed(number as u64, name.as_bytes()) % 100) as u64;
    match ty {
        Type::Int(bits) if name == "value" || name == "id" => (number & (i64::MAX >> (64 - bits))).into(),
        Type::Decimal(precision, scale) => (chance() % 10_u64.pow((precision - scale).min(2).into())).into(),
        Type::Int(_) | Type::Float(_) => chance().into(),
        Type::Bool => (chance() < 50).into(),
        Type::Text | Type::Binary => format!("{name}-{}", chance() % 10).into(),
        Type::Date => at.date_naive().to_string().into(),
        Type::Timestamp => at.to_rfc3339_opts(SecondsFormat::Micros, true).into(),
        Type::List { item, .. } => json!([value(name, *item, number, at)]),
        Type::Record(columns) => record(columns, number, at),
    }
}
