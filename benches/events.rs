//! Small JSON messages from Kafka, through five rules, into Delta. `streaming.py` feeds and times it.

use kindling::prelude::*;

#[entity(id = "raw.events", kafka(brokers = "127.0.0.1:9092", topic = "events"), on_malformed = quarantine)]
struct RawEvents {
    id: i64,
    user: Option<i64>,
    kind: String,
    page: String,
    amount: Decimal<10, 2>,
    /// When it was handed to the producer, in microseconds.
    sent: i64,
}

#[entity(id = "silver.events")]
struct SilverEvents;

#[pipe(output = SilverEvents, incremental)]
#[validate(
    not_null = user,
    range(amount, min = 0),
    one_of(kind, ["view", "click", "buy"]),
    matches(page, "^/[a-z]+/[0-9]+$"),
    expect = "id >= 0",
    on_fail = quarantine
)]
fn clean_events(raw_events: DataFrame) -> DataFrame {
    raw_events
}

kindling::main!();
