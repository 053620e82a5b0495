use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
#[validate(not_null = order_id)]
fn clean(raw_ordres: DataFrame) -> DataFrame { //~
    raw_ordres
}

fn main() {}
