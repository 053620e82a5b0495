//! Clicks as a stream: cleaned as they come, counted by page, and counted again by the minute.
//!
//! ```sh
//! cargo run --example clickstream -- stream
//! cargo run --example clickstream -- status
//! cargo run --example clickstream -- show gold.pages
//!
//! # The same pipes on Kafka, where a click is {"id": 1, "user": 7, "page": "/", "seconds": 3, "at": "2024-03-01T09:00:00Z"}.
//! cargo run --example clickstream --features kafka -- stream --source raw.clicks=kafka://localhost:9092/clicks
//! ```

use kindling::prelude::*;

/// Made-up clicks, unless `--source` gives a broker.
#[entity(id = "raw.clicks", rate(rows_per_second = 200), on_malformed = quarantine)]
struct RawClicks {
    id: i64,
    user: Option<i64>,
    page: String,
    seconds: i32,
    at: Timestamp,
    #[column(meta = headers)]
    headers: Vec<Header>,
}

#[derive(Record)]
struct Header {
    key: String,
    value: Option<String>,
}

/// Every click that a person could have made.
#[entity(id = "silver.clicks")]
struct SilverClicks;

/// Each page's clicks so far.
#[entity(id = "gold.pages", merge_columns = page)]
struct GoldPages;

/// Each minute's clicks, written once, when ten more seconds have passed.
#[entity(id = "gold.minutes")]
struct GoldMinutes;

#[pipe(output = SilverClicks, incremental)]
#[validate(not_null = user, range(seconds, min = 1), on_fail = quarantine)]
fn clean_clicks(raw_clicks: DataFrame) -> DataFrame {
    raw_clicks
}

#[pipe(output = GoldPages, incremental)]
fn pages(silver_clicks: DataFrame) -> Result<DataFrame> {
    query!("select page, count(*) as clicks, sum(seconds) as seconds from {silver_clicks} group by page")
}

#[pipe(output = GoldMinutes, incremental, watermark(at, delay = "10s"))]
fn minutes(silver_clicks: DataFrame) -> Result<DataFrame> {
    query!("select date_bin(interval '1 minute', at) as minute, count(*) as clicks from {silver_clicks} group by 1")
}

kindling::main!();
