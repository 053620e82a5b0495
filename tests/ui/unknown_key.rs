use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
#[validate(not_nul = status)] //~
fn a(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
#[validate(not_null = status, on_fail = quarantene)] //~
fn b(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC)]
#[post_transform(linage)] //~
fn c(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.d")]
struct OutD;

#[pipe(output = OutD, retry = 3)] //~
fn d(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.e", partition_by = status)] //~
struct OutE;

#[entity(id = "raw.f", csv(path = "f.csv", delimeter = ";"))] //~
struct RawF;

#[entity(id = "raw.g", kafka(brokers = "127.0.0.1:1", topics = "g"))] //~
struct RawG;

fn main() {}
