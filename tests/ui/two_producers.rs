use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
fn a(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[pipe(output = OutA)] //~
fn again(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

fn main() {}
