use kindling::prelude::*;

#[entity(id = "raw.orders", csv = "orders.csv")]
struct RawOrders {
    order_id: i64,
    customer_id: i64,
    amount: f64,
}

#[entity(id = "raw.customers", csv = "customers.csv")]
struct RawCustomers {
    customer_id: i64,
    name: String,
}

#[entity(id = "out.twice")]
struct OutTwice;

#[pipe(output = OutTwice)]
fn twice(raw_orders: DataFrame, raw_customers: DataFrame) -> Result<DataFrame> {
    query!("select * from {raw_orders} o join {raw_customers} c on o.customer_id = c.customer_id") //~
}

#[entity(id = "out.field")]
struct OutField {
    order_id: i64,
    total: f64,
}

#[pipe(output = OutField)]
fn field(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select order_id, amount from {raw_orders}") //~
}

#[entity(id = "out.key", merge_columns = order_id)]
struct OutKey;

#[pipe(output = OutKey, write = merge)]
fn key(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select amount from {raw_orders}") //~
}

#[entity(id = "out.rule")]
#[validate(not_null = total)]
struct OutRule;

#[pipe(output = OutRule)]
fn rule(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select amount as totl from {raw_orders}") //~
}

#[entity(id = "out.renamed")]
struct OutRenamed;

#[pipe(output = OutRenamed)]
fn renamed(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select order_id, amount as price from {raw_orders}")
}

#[entity(id = "out.copy")]
struct OutCopy;

#[pipe(output = OutCopy)]
fn copy(out_renamed: DataFrame) -> Result<DataFrame> {
    query!("select * from {out_renamed}")
}

#[entity(id = "out.reader")]
struct OutReader;

#[pipe(output = OutReader)]
fn reader(out_copy: DataFrame) -> Result<DataFrame> {
    query!("select amount from {out_copy}") //~
}

#[entity(id = "out.after_a_mistake")]
struct OutAfterAMistake;

#[pipe(output = OutAfterAMistake)]
fn after_a_mistake(out_reader: DataFrame) -> Result<DataFrame> {
    query!("select amount from {out_reader}")
}

#[entity(id = "out.readers_rule")]
struct OutReadersRule;

#[pipe(output = OutReadersRule)]
#[validate(range(amount, min = 0))] //~
fn readers_rule(out_renamed: DataFrame) -> Result<DataFrame> {
    Ok(out_renamed)
}

fn main() {}
