//! Mirrors a shop's database, judges its orders, and keeps each customer's spend in a second database.
//!
//! It needs a PostgreSQL server with `wal_level = logical`.
//!
//! ```sh
//! export SHOP_URL=postgres://localhost/shop BI_URL=postgres://localhost/bi
//! createdb shop && createdb bi && psql $SHOP_URL --file examples/shop/shop.sql
//! cargo run --example shop --features postgres
//!
//! # Only what has changed is read, and the delete reaches the export. `stream` would go on doing that.
//! psql $SHOP_URL --command 'delete from orders where id = 3'
//! cargo run --example shop --features postgres
//! psql $BI_URL --command 'table spend'
//!
//! # The server keeps its log for the pipes until their slots are dropped.
//! cargo run --example shop --features postgres -- drop-slot +spend
//! ```

use kindling::prelude::*;

#[entity(id = "raw.orders", postgres(url = "${SHOP_URL}", table = "public.orders", changes))]
struct RawOrders {
    id: i64,
    customer_id: i64,
    amount: Decimal<12, 2>,
}

#[entity(id = "raw.customers", postgres(url = "${SHOP_URL}", table = "public.customers", changes))]
struct RawCustomers {
    id: i64,
    name: String,
}

/// The orders as the shop has them, without those that break a rule.
#[entity(id = "silver.orders", merge_columns = id)]
struct SilverOrders;

#[entity(id = "silver.customers", merge_columns = id)]
struct SilverCustomers;

/// What each customer has spent.
#[entity(id = "gold.spend", merge_columns = customer_id, export(postgres(url = "${BI_URL}", table = "spend")))]
struct GoldSpend;

#[pipe(output = SilverOrders, incremental, delete_when = "_deleted")]
#[validate(range(amount, min = 0), on = output, on_fail = quarantine)]
fn orders(raw_orders: DataFrame) -> DataFrame {
    raw_orders
}

#[pipe(output = SilverCustomers, incremental, delete_when = "_deleted")]
fn customers(raw_customers: DataFrame) -> DataFrame {
    raw_customers
}

#[pipe(output = GoldSpend, incremental = all)]
fn spend(silver_orders: DataFrame, silver_customers: DataFrame) -> Result<DataFrame> {
    query!(
        "select o.customer_id, c.name, sum(o.amount) as total
         from {silver_orders} o join {silver_customers} c on c.id = o.customer_id
         group by all"
    )
}

kindling::main!();
