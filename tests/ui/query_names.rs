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

#[function]
fn domain(email: &str) -> String {
    email.into()
}

#[entity(id = "out.column")]
struct OutColumn;

#[pipe(output = OutColumn)]
fn column(raw_orders: DataFrame) -> Result<DataFrame> {
    query!(
        "select order_id, -- //~
                amont from {raw_orders}"
    )
}

#[entity(id = "out.alias")]
struct OutAlias;

#[pipe(output = OutAlias)]
fn alias(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select p.amount from {raw_orders} o") //~
}

#[entity(id = "out.built_in")]
struct OutBuiltIn;

#[pipe(output = OutBuiltIn)]
fn built_in(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select rounf(amount) as a from {raw_orders}") //~
}

#[entity(id = "out.own_function")]
struct OutOwnFunction;

#[pipe(output = OutOwnFunction)]
fn own_function(raw_customers: DataFrame) -> Result<DataFrame> {
    query!("select domain(name) as a, domian(name) as b from {raw_customers}") //~
}

#[entity(id = "out.ambiguous")]
struct OutAmbiguous;

#[pipe(output = OutAmbiguous)]
fn ambiguous(raw_orders: DataFrame, raw_customers: DataFrame) -> Result<DataFrame> {
    query!("select customer_id from {raw_orders} o, {raw_customers} c") //~
}

#[entity(id = "out.ungrouped")]
struct OutUngrouped;

#[pipe(output = OutUngrouped)]
fn ungrouped(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select customer_id, sum(amount) as total from {raw_orders}") //~
}

#[entity(id = "out.widths")]
struct OutWidths;

#[pipe(output = OutWidths)]
fn widths(raw_orders: DataFrame, raw_customers: DataFrame) -> Result<DataFrame> {
    query!("select * from {raw_orders} union all select * from {raw_customers}") //~
}

#[entity(id = "out.in_a_file")]
struct OutInAFile;

#[pipe(output = OutInAFile)]
fn in_a_file(raw_orders: DataFrame) -> Result<DataFrame> {
    query!(file = "tests/ui/query_names.sql") //~
}

#[entity(id = "out.no_file")]
struct OutNoFile;

#[pipe(output = OutNoFile)]
fn no_file(_raw_orders: DataFrame) -> Result<DataFrame> {
    query!(file = "tests/ui/none.sql") //~
}

#[entity(id = "out.half_typed")]
struct OutHalfTyped;

#[pipe(output = OutHalfTyped)]
fn half_typed(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select order_id, from {raw_orders} where") //~
}

fn main() {}
