//! One incremental merge, for timing small changes to large tables. `benches/incremental.py` runs it.

use kindling::prelude::*;

#[entity(id = "raw.events", csv = "landing")]
struct RawEvents {
    id: i64,
    account: i64,
    amount: Decimal<12, 2>,
    note: String,
}

#[entity(id = "silver.events", merge_columns = id)]
struct SilverEvents;

#[pipe(output = SilverEvents, incremental)]
fn merge_events(raw_events: DataFrame) -> DataFrame {
    raw_events
}

kindling::main!();
