//! `query!`, and what both macros capture. The queries that must not compile are in `tests/ui`.

use kindling::datafusion::functions_aggregate::expr_fn::sum;
use kindling::prelude::*;

use crate::support::{case, rows};

#[tokio::test]
async fn a_list_is_bound_item_by_item() -> Result<()> {
    let people = query!("select * from (values (1, 'ann'), (2, 'o''hara'), (3, null)) t(id, name)")?;
    let names = vec!["o'hara".to_owned(), "x') or ('1' = '1".to_owned()];
    assert_eq!(rows(query!("select id from {people} where name in {names}")?).await, "2");
    assert_eq!(rows(sql!("select id from {people} where name not in ({names})")?).await, "1");
    let none: &[i64] = &[];
    assert_eq!(rows(query!("select id from {people} where id in {none}")?).await, "");
    assert_eq!(rows(query!("select id from {people} where id not in {none}")?).await, "1 2 3");
    let with_null = [Some(1), None];
    assert_eq!(rows(query!("select id, id in {with_null} as found from {people}")?).await, "1,true 2,- 3,-");
    Ok(())
}

#[tokio::test]
async fn an_expression_may_be_a_filter_a_key_or_an_aggregate() -> Result<()> {
    let numbers = query!("select value as n from range(6)")?;
    let (is_small, parity, total) = (col("n").lt(lit(2)).or(col("n").eq(lit(5))), col("n") % lit(2), sum(col("n")));
    assert_eq!(rows(query!("select n from {numbers} where {is_small} and n > 0")?).await, "1 5");
    let sums = query!("select {parity} as odd, {total} * 10 as total from {numbers} group by {parity}")?;
    assert_eq!(rows(sums).await, "0,60 1,90");
    Ok(())
}

case!(inferred_columns_reach_readers_and_their_rules {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, amount: i64 }
    #[entity(id = "out.large", merge_columns = id)]
    struct OutLarge;
    #[entity(id = "out.total")]
    struct OutTotal;

    #[pipe(output = OutLarge, incremental)]
    #[post_transform(add_columns(double = "amount * 2"), audit)]
    fn large(raw_a: DataFrame) -> Result<DataFrame> {
        let least = 10;
        query!(file = "tests/integration/large.sql")
    }

    #[pipe(output = OutTotal)]
    #[validate(range(double, max = 50), on_fail = quarantine)]
    fn total(out_large: DataFrame) -> Result<DataFrame> {
        let kept = query!("select * exclude (amount) from {out_large}")?;
        query!("select sum(k.double) as total from {kept} k")
    }
} async |lake| {
    lake.put("a/1.csv", "id,amount\n1,5\n2,10\n3,20\n4,30\n");
    lake.run().await;
    assert_eq!(lake.stored("out/total", "total").await, "60");
    assert_eq!(lake.open_rows("total", &["id"]).await, "4");
});

case!(names_pass_where_the_columns_are_not_known {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "raw.b", csv = "b")]
    struct RawB { id: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn joined(raw_a: DataFrame, raw_b: DataFrame) -> Result<DataFrame> {
        let raw_b = raw_b.with_column("made", lit("by hand"))?;
        query!("select name, made from {raw_a} join {raw_b} using (id)")
    }
} async |lake| {
    lake.put("a/1.csv", "id,nme\n1,ann\n");
    lake.put("b/1.csv", "id\n1\n");
    assert_has(lake.failure().await, &["name", "query_macro.rs"]);
    lake.put("a/1.csv", "id,name\n1,ann\n");
    lake.run().await;
    assert_eq!(lake.stored("out/t", "name, made").await, "ann,by hand");
});
