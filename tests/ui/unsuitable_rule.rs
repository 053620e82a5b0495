use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
#[validate(matches(order_id, "^1"))] //~
fn a(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
#[validate(range(status, min = 0))] //~
fn b(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC)]
#[validate(one_of(order_id, ["1", "2"]))] //~
fn c(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.d")]
struct OutD;

#[pipe(output = OutD)]
#[validate(fresh(status, within = "1h"))] //~
fn d(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.e")]
struct OutE;

#[pipe(output = OutE)]
#[validate(length(order_id, max = 3))] //~
fn e(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.f")]
struct OutF;

#[pipe(output = OutF)]
#[validate(references(order_id, RawOrders::status))] //~
fn f(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

fn main() {}
