//! What `sql!` makes of the variables it captures.

use kindling::prelude::*;

use crate::support::{assert_has, rows};

#[tokio::test]
async fn a_value_is_bound_and_never_spliced() -> Result<()> {
    let people = sql!("select * from (values (1, 'ann'), (2, 'o''hara'), (3, '{{x}}')) t(id, name)")?;
    let name = "o'hara".to_owned();
    let attack = "x' or '1' = '1";
    assert_eq!(rows(sql!("select id from {people} where name = {name}")?).await, "2");
    assert_eq!(rows(sql!("select id from {people} where name = {attack}")?).await, "");
    // Both are still ours, since they were captured by reference.
    assert_eq!((people.count().await?, name.len()), (3, 6));
    Ok(())
}

#[tokio::test]
async fn values_of_every_kind_go_anywhere_that_sql_takes_one() -> Result<()> {
    let numbers = sql!("select value as n from range(10)")?;
    let low = 3_u8;
    let limit = 2_usize;
    let half = 0.5;
    let yes = true;
    let none = None::<&str>;
    let day = chrono::NaiveDate::from_ymd_opt(2024, 2, 28).unwrap();
    let frame = sql!(
        "select n * {half} as a, {yes} as b, {none} as c, {day} + 1 as d, {low} + 1 as e from {numbers} where n > {low} order by n limit {limit}"
    )?;
    assert_eq!(rows(frame.filter(col("e").eq(lit(4)))?).await, "2.0,true,-,2024-02-29,4 2.5,true,-,2024-02-29,4");
    assert_eq!(rows(sql!("select {} + {two}, upper({1}) as w", 1, "a", two = 1 + 1)?).await, "3,A");
    Ok(())
}

#[tokio::test]
async fn braces_in_quotes_and_comments_are_left_alone() -> Result<()> {
    let frame = sql!("select '{a}' as \"{b}\", 'it''s {c}' as d -- {e}\n /* {f} */")?;
    assert_eq!(frame.schema().field(0).name(), "{b}");
    assert_eq!(rows(frame).await, "{a},it's {c}");
    Ok(())
}

#[tokio::test]
async fn a_table_goes_by_its_variable_and_may_be_named_like_a_keyword() -> Result<()> {
    let order = sql!("select 1 as id")?;
    let by_reference = &order;
    assert_eq!(rows(sql!("select \"order\".id + by_reference.id from {order}, {by_reference}")?).await, "2");
    assert_has(sql!("select idd from {order}").unwrap_err(), &["unknown column `idd`", "did you mean `id`"]);
    Ok(())
}
