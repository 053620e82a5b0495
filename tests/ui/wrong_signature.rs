use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    status: String,
}

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
fn a(_raw_orders: &DataFrame) -> DataFrame { //~
    todo!()
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
fn b(_raw_orders: DataFrame) -> usize { //~
    0
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC)]
fn c(_raw_orders: DataFrame) {} //~

#[entity(id = "out.d")]
struct OutD;

#[pipe(output = OutD)]
#[validate(custom = not_async)] //~
fn d(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[entity(id = "out.e")]
struct OutE;

#[pipe(output = OutE)]
#[post_transform(custom = not_async)] //~
fn e(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

fn not_async() {}

fn main() {}
