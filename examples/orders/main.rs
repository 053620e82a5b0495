//! A shop's exports become clean orders, and those each customer's spend.
//!
//! ```sh
//! cargo run --example orders
//! cargo run --example orders -- show gold.spend
//! cargo run --example orders -- quarantine show clean_orders
//!
//! # The next day's export arrives. Only it is read, and its corrections are merged.
//! cargo run --example orders -- --source 'raw.orders=examples/orders/next_day'
//! ```

use kindling::prelude::*;

/// Orders as the shop exports them.
#[entity(id = "raw.orders", csv = "examples/orders/data/*.csv")]
struct RawOrders {
    order_id: i64,
    customer_id: Option<i64>,
    amount: Decimal<12, 2>,
    updated_at: Timestamp,
}

/// The newest valid version of each order.
#[entity(id = "silver.orders", merge_columns = order_id, sequence_by = updated_at)]
struct SilverOrders {
    order_id: i64,
    customer_id: i64,
    amount: Decimal<12, 2>,
    updated_at: Timestamp,
}

/// What each customer has spent.
#[entity(id = "gold.spend")]
struct GoldSpend;

#[pipe(output = SilverOrders, incremental)]
#[validate(not_null = customer_id, range(amount, min = 0), on_fail = quarantine, max_failed = "5%")]
#[post_transform(lineage)]
fn clean_orders(raw_orders: DataFrame) -> Result<DataFrame> {
    query!("select * from {raw_orders} where amount <> 0")
}

#[pipe(output = GoldSpend)]
fn spend(silver_orders: DataFrame) -> Result<DataFrame> {
    query!("select customer_id, sum(amount) as total from {silver_orders} group by 1")
}

kindling::main!();

/// `cargo test --example orders` runs these.
#[cfg(test)]
mod tests {
    use kindling::testing;

    #[test]
    fn spend_adds_up_each_customer() {
        testing::pipe("spend")
            .given(
                "silver_orders",
                "order_id | customer_id | amount | updated_at
                 1        | 7           | 9.50   | 2024-03-01
                 2        | 7           | 0.50   | 2024-03-01",
            )
            .run()
            .assert_output("customer_id | total \n 7 | 10");
    }

    #[test]
    fn a_correction_replaces_its_order() {
        let header = "order_id, customer_id, amount, updated_at";
        let first =
            testing::pipe("clean_orders").given("raw_orders", &format!("{header} \n 1, 7, 5, 2024-03-01")).run();
        let second = first.then().given("raw_orders", &format!("{header} \n 1, 7, 6, 2024-03-02")).run();
        second.assert_output("order_id | amount \n 1 | 6");
    }
}
