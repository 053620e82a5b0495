//! `#[function]`: its types, its nulls, its failures, and its part in a fingerprint.

use std::sync::atomic::{AtomicI64, Ordering};

use crate::support::case;

case!(every_field_type_goes_in_and_out {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[derive(Record)]
    struct Point { x: i64, label: Option<String> }

    #[function]
    fn domain(email: &str) -> Option<String> { email.rsplit_once('@').map(|(_, domain)| domain.to_lowercase()) }
    #[function]
    fn or_zero(number: Option<i32>, is_negated: bool) -> i64 { i64::from(number.unwrap_or(0)) * if is_negated { -1 } else { 1 } }
    #[function]
    fn with_tax(price: Decimal<10, 2>) -> Decimal<12, 4> { Decimal::from_unscaled(price.unscaled() * 119) }
    #[function]
    fn day_after(day: chrono::NaiveDate) -> Date { Date::from_days(day.to_epoch_days() + 1) }
    #[function]
    fn hour_after(time: Timestamp) -> Timestamp { Timestamp::from_micros(time.micros() + 3_600_000_000) }
    #[function]
    fn words(text: &str) -> Vec<String> { text.split(' ').map(String::from).collect() }
    #[function]
    fn longest(words: Vec<&str>) -> Option<&str> { words.into_iter().max_by_key(|word| word.len()) }
    #[function]
    fn moved(point: Point, by: i64) -> Point { Point { x: point.x + by, ..point } }
} async |lake| {
    for (calls, expected) in [
        ("domain(column1) from (values ('a@B.org'), ('none'), (null))", "- - b.org"),
        ("or_zero(column1, column2) from (values (2, true), (null, true), (3, null))", "- -2 0"),
        ("with_tax(1.50), with_tax(2), with_tax(null)", "1.7850,2.3800,-"),
        ("day_after('9999-12-30'), hour(hour_after(timestamp '2024-01-01 10:00:00'))", "9999-12-31,11"),
        ("longest(words(column1)) from (values ('a ccc bb'), (null), ('d'))", "- ccc d"),
        ("moved({'x': 1, 'label': 'p'}, 2)['x']", "3"),
    ] {
        assert_eq!(lake.query(&format!("select {calls}")).await, expected, "{calls}");
    }
    for (call, words) in [("domain(1)", "cast it"), ("domain()", "domain"), ("or_zero(1.9, true)", "`number`")] {
        let rows = async { lake.pipeline().sql(&format!("select {call}")).await?.collect().await.map_err(Error::from) };
        assert_has(rows.await.unwrap_err(), &[words]);
    }
});

case!(an_error_or_a_panic_fails_the_pipe_and_a_rule_can_call_one {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { code: String }
    #[entity(id = "out.t")]
    struct OutT;

    #[function]
    fn is_wanted(code: &str) -> bool { code != "skip" }
    #[function]
    fn halved(code: &str) -> Result<i64, std::num::ParseIntError> {
        assert_ne!(code, "13", "bad luck");
        Ok(code.parse::<i64>()? / 2)
    }

    #[pipe(output = OutT)]
    #[validate(expect = "is_wanted(code)", on_fail = quarantine)]
    fn halves(raw_a: DataFrame) -> Result<DataFrame> { query!("select halved(code) as half from {raw_a}") }
} async |lake| {
    lake.put("a/1.csv", "code\n4\nfour\n");
    assert_has(lake.failure().await, &["`halved`", "invalid digit"]);
    lake.put("a/1.csv", "code\n4\n13\n");
    assert_has(lake.failure().await, &["`halved`", "bad luck"]);
    assert_eq!(lake.version("out/t").await, None);
    lake.put("a/1.csv", "code\n4\nskip\n");
    lake.run().await;
    assert_eq!(lake.stored("out/t", "half").await, "2");
    assert_eq!(lake.open_rows("halves", &["code"]).await, "skip");
});

/// A module with one pipe, which calls the function `scaled`.
macro_rules! scaling {
    ($module:ident { $($function:tt)* }) => {
        mod $module {
            use kindling::prelude::*;

            #[entity(id = "raw.a", csv = "a")]
            struct RawA { id: i64 }
            #[entity(id = "out.t")]
            struct OutT;

            $($function)*

            #[pipe(output = OutT)]
            fn scale(raw_a: DataFrame) -> Result<DataFrame> { sql!("select scaled(id) as id from {raw_a}") }
        }
    };
}

static FACTOR: AtomicI64 = AtomicI64::new(10);

scaling!(doubling { #[function] fn scaled(id: i64) -> i64 { id * 2 } });
scaling!(tripling { #[function] fn scaled(id: i64) -> i64 { id * 3 } });
scaling!(drifting { #[function(volatile)] fn scaled(id: i64) -> i64 { id * super::FACTOR.load(super::Ordering::SeqCst) } });

case!(an_edit_or_volatility_makes_a_pipe_run_again {} async |lake| {
    lake.put("a/1.csv", "id\n1\n");
    for (module, factor, status, expected) in [
        ("doubling", 0, "succeeded", "2"),
        ("doubling", 0, "unchanged", "2"),
        ("tripling", 0, "succeeded", "3"),
        ("drifting", 10, "succeeded", "10"),
        ("drifting", 11, "succeeded", "11"),
    ] {
        FACTOR.store(factor, Ordering::SeqCst);
        let report = lake.pipeline_of(&format!("integration::functions::{module}")).run(Run::all()).await.unwrap();
        assert_has(statuses(&report), &[status]);
        assert_eq!(lake.stored("out/t", "id").await, expected);
    }
});
