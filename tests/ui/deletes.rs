use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    op: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA, incremental, delete_when = "op = 'd'")] //~
fn no_key(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.b", merge_columns = order_id)]
struct OutB;

#[pipe(output = OutB, incremental, delete_missing)] //~
fn no_snapshot(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC, incremental = all, on_change = ignore)] //~
fn follows_every_change(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

fn main() {}
