use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
#[validate(min_rows = 1, on_fail = drop)] //~
fn a(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
#[validate(not_null = status, at = end)] //~
fn b(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC)]
#[validate(not_null = status, on = raw_order)] //~
fn c(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.d")]
struct OutD;

#[pipe(output = OutD)]
#[validate(on_fail = warn)] //~
fn d(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.e")]
struct OutE;

#[pipe(output = OutE)]
#[validate(not_null = status, on_fail = warn, on_fail = drop)] //~
fn e(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.f")]
struct OutF;

#[pipe(output = OutF)]
#[pre_transform(lineage)] //~
fn f(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.k")]
struct OutK;

#[pipe(output = OutK, write = merge)] //~
fn k(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.l")]
struct OutL;

#[pipe(output = OutL)]
#[validate(not_null = status)] //~
fn both(raw_orders: DataFrame, _out_a: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.keyed", merge_columns = order_id)]
struct OutKeyed;

#[pipe(output = OutKeyed)] //~
fn keyed(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

fn main() {}
