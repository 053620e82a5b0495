use kindling::prelude::*;

fn query(orders: DataFrame, ids: std::collections::BTreeSet<i64>) {
    let _ = sql!("select * form {orders}"); //~
    let _ = sql!("select * from {ordres}"); //~
    let _ = sql!("delete from {orders}"); //~
    let _ = sql!("select * from {orders} where id = {ids}"); //~
}

fn main() {}
