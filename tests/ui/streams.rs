use kindling::prelude::*;

#[entity(id = "raw.m", rate)]
struct RawM {
    n: i64,
}

#[entity(id = "out.a", console)]
struct OutA;

#[pipe(output = OutA)]
fn all_at_once(raw_m: DataFrame) -> DataFrame { //~
    raw_m
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
fn from_a_sink(out_a: DataFrame) -> DataFrame { //~
    out_a
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC, incremental, watermark(n, delay = "1m"))] //~
fn no_time(raw_m: DataFrame) -> DataFrame {
    raw_m
}

#[entity(id = "out.d")]
struct OutD;

#[pipe(output = OutD, incremental, trigger = "2years")] //~
fn seldom(raw_m: DataFrame) -> DataFrame {
    raw_m
}

#[entity(id = "raw.e", kafka(brokers = "127.0.0.1:1", topic = "a", pattern = "b.*", format = text))] //~
struct RawE;

#[entity(id = "raw.f", socket(address = "127.0.0.1:1"))]
struct RawF; //~

#[entity(id = "raw.g", rate)]
struct RawG {
    #[column(meta = timestamp)]
    at: String, //~
}

fn main() {}
