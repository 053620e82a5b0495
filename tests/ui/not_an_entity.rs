use kindling::prelude::*;

struct RawOrders;

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
fn clean(raw_orders: DataFrame) -> DataFrame { //~
    raw_orders
}

fn main() {}
