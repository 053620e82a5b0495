use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[pipe(output = RawOrders)] //~
fn make() -> Result<DataFrame> {
    sql!("select 1")
}

fn main() {}
