//! A bike hire scheme, written from the README alone. `.ci/trial` builds it as a crate outside the checkout.

use kindling::prelude::*;

#[entity(id = "raw.trips", json = "data/trips", on_malformed = quarantine)]
struct RawTrips {
    trip_id: i64,
    station: String,
    minutes: Option<i32>,
    ended_at: Timestamp,
}

#[entity(id = "raw.stations", csv = "data/stations.csv")]
struct RawStations {
    code: String,
    district: String,
}

#[entity(id = "silver.trips", merge_columns = trip_id, sequence_by = ended_at)]
struct SilverTrips;

#[entity(id = "gold.districts")]
struct GoldDistricts;

#[pipe(output = SilverTrips, incremental)]
#[validate(range(minutes, min = 1, max = 600), references(station, RawStations::code), on_fail = quarantine)]
fn clean_trips(raw_trips: DataFrame) -> DataFrame {
    raw_trips
}

#[pipe(output = GoldDistricts)]
fn districts(silver_trips: DataFrame, raw_stations: DataFrame) -> Result<DataFrame> {
    query!(
        "select district, count(*) as trips, sum(minutes) as minutes
         from {silver_trips} join {raw_stations} on station = code group by 1"
    )
}

kindling::main!();
