use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[pipe(output = OutMissing)] //~
fn clean(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

fn main() {}
