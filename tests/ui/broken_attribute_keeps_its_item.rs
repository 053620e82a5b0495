use kindling::prelude::*;

#[entity(id = "raw.orders", csv = )] //~
struct RawOrders {
    #[column(name = "Order ID")]
    order_id: i64,
}

#[entity(id = "out.a")]
struct OutA;

#[validate(not_null = order_id)]
#[pipe(output = OutA, timeout = )] //~
fn first(raw_orders: DataFrame) -> Result<DataFrame> {
    Ok(raw_orders.filter(RawOrders::order_id().is_not_null())?)
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
fn second(out_a: DataFrame, _raw_orders: DataFrame) -> Result<DataFrame> {
    first(out_a)
}

fn main() {}
