use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
#[validate(matches(status, "(open"))] //~
fn a(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
#[validate(expect = "order_id >")] //~
fn b(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC)]
#[validate(sql = "select count(*) > from raw_orders where")] //~
fn c(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.d")]
struct OutD;

#[pipe(output = OutD)]
#[validate(fresh(status, within = "a day"))] //~
fn d(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.e")]
struct OutE;

#[pipe(output = OutE)]
#[validate(range(order_id, min = 9, max = 1))] //~
fn e(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.f")]
struct OutF;

#[pipe(output = OutF)]
#[validate(range(order_id))] //~
fn f(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.g")]
struct OutG;

#[pipe(output = OutG)]
#[validate(not_null = status, max_failed = "150%")] //~
fn g(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.k")]
struct OutK;

#[pipe(output = OutK, timeout = "10")] //~
fn k(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

fn main() {}
