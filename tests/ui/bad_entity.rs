use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct Orders; //~

#[entity(id = "raw_data.a")] //~
struct RawDataA;

#[entity(id = "quarantine.a")] //~
struct QuarantineA;

#[entity(id = "raw.b", csv = "b.csv")]
struct RawB {
    count: u64, //~
}

#[entity(id = "raw.c", csv = "c.csv")]
struct RawC {
    price: Decimal<2, 5>, //~
}

fn main() {}
