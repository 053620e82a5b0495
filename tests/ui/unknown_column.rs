use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
#[validate(not_null = [order_id, statsu])] //~
fn a(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
#[validate(expect = "order_id > 0 and amount > 0")] //~
fn b(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC)]
#[validate(not_null = status, when = "raw_orders.state = 'paid'")] //~
fn c(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.d")]
struct OutD;

#[pipe(output = OutD)]
#[validate(references(order_id, RawOrders::id))] //~
fn d(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.keyed", merge_columns = id)] //~
struct OutKeyed {
    order_id: i64,
}

fn main() {}
