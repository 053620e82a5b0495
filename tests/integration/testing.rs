//! `kindling::testing`.

use kindling::prelude::*;
use kindling::testing::PipeTest;

use crate::support::{Lake, assert_has};

#[entity(id = "raw.a", csv(path = "nowhere/*.csv", delimiter = ";", decimal = ","), on_malformed = quarantine)]
struct RawA {
    #[column(name = "Order ID")]
    id: i64,
    amount: Option<Decimal<8, 2>>,
    note: Option<String>,
    at: Option<Timestamp>,
    labels: Option<Vec<String>>,
}

#[entity(id = "silver.a", merge_columns = id)]
struct SilverA;

#[entity(id = "work.doubled", view)]
struct WorkDoubled;

#[entity(id = "gold.total")]
struct GoldTotal;

#[pipe(output = SilverA, incremental)]
#[validate(range(amount, min = 0), on_fail = quarantine)]
#[post_transform(add_columns(third = "cast(amount as double) / 3"))]
fn clean(raw_a: DataFrame) -> DataFrame {
    raw_a
}

#[pipe(output = WorkDoubled)]
fn doubled(silver_a: DataFrame) -> Result<DataFrame> {
    sql!("select id, amount * 2 as amount from {silver_a}")
}

#[pipe(output = GoldTotal)]
#[validate(max_rows = 1)]
fn total(work_doubled: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
    let extra: i64 = cx.param_or("extra", 0)?;
    sql!("select sum(amount) + {extra} as total from {work_doubled}")
}

fn pipe(id: &str) -> PipeTest {
    PipeTest::new(Pipeline::discover_in(module_path!()).unwrap(), id)
}

fn panic_of<T>(test: impl FnOnce() -> T + std::panic::UnwindSafe) -> String {
    *std::panic::catch_unwind(test).err().expect("it should panic").downcast().unwrap()
}

#[test]
fn a_pipe_runs_on_text_with_its_rules_and_interceptors() {
    let given = r#"
        | id   | amount | note     | at               | labels     |
        |------|--------|----------|------------------|------------|
        | 1    | 10     | "a | b"  | 2024-03-01 09:00 | ["x", "y"] |
        | 2    | -1     | "null"   |                  |            |
        | 3    | null   | null     |                  |            |
        | four | 1      |          |                  |            |"#;
    pipe("clean")
        .given("raw_a", given)
        .run()
        .assert_output("id, amount, third, note \n 3,,, \n 1, 10.0, 3.3333333333333, a | b")
        .assert_output("at | labels \n 2024-03-01T10:00:00+01:00 | [x, y] \n null | null")
        .assert_quarantined("raw_a", "note | _failed_rules \n \"null\" | [range(amount)] \n null | [malformed]")
        .assert_quarantined("silver.a", "id")
        .assert_check("range(amount)", CheckStatus::Warning, 1)
        .then()
        .given("raw.a", "id, amount \n 1, 11")
        .run()
        .assert_output("id, amount \n 1, 11 \n 3, null");
}

#[tokio::test]
async fn a_view_can_be_given_or_computed_or_tested() {
    pipe("total").given("work_doubled", "amount \n 3").param("extra", 10).run().assert_output("total \n 13");
    pipe("total").given("silver_a", "id, amount \n 1, 4").run().assert_output("total \n 8");
    pipe("doubled").given("silver_a", "id, amount \n 1, 4").run().assert_output("amount \n 8");
    pipe("total").given("work_doubled", "amount \n 1 \n 2").run().assert_failed("max_rows");
}

#[test]
fn the_settings_give_rules_and_nothing_outside_is_touched() {
    let lake = Lake::new(module_path!());
    lake.settings(&format!(
        "warehouse: ${{NO_SUCH_VARIABLE}}\nmonitoring: {{ audit_log: '{0}/audit' }}\n\
         entities: {{ raw.a: {{ csv: '${{NO_SUCH_VARIABLE}}/a' }}, silver.a: {{ path: '{0}/elsewhere', validate: {{ type: validate.max_rows, rows: 1 }} }} }}",
        lake.path("").display()
    ));
    let test = || PipeTest::new(lake.pipeline(), "clean");
    test().given("raw_a", "id \n 1 \n 2").run().assert_failed("max_rows");
    test().given("raw_a", "id \n 1").run().assert_output("id \n 1");
    assert_eq!(lake.files(""), ["settings.yaml"]);
}

#[test]
fn a_failed_assertion_says_what_differs() {
    let ran = || pipe("clean").given("raw_a", "id, amount \n 1, 5 \n 2, 6.25").run();
    assert_eq!(
        panic_of(|| ran().assert_output("id | amount \n 1 | 5 \n 1 | 5 \n 2 | 6.251")),
        "the output of `clean` differs (- is missing, + is not expected):\n  id | amount\n  1  | 5\n- 1  | 5\n+ 2  | 6.25\n- 2  | 6.251\n"
    );
    assert_has(panic_of(|| ran().assert_output("amont")), &["did you mean `amount`"]);
    assert_has(panic_of(|| ran().assert_quarantined("raw_a", "id \n 1")), &["- 1"]);
    assert_has(panic_of(|| ran().assert_check("range(amount)", CheckStatus::Failed, 1)), &["is passed with 0 failed"]);
    assert_has(panic_of(|| ran().assert_failed("x")), &["did not fail"]);
    assert_has(panic_of(|| pipe("claen")), &["did you mean `clean`"]);
    assert_has(panic_of(|| pipe("clean").given("raw_a", "id \n 1, 2")), &["has 2 cells"]);
    assert_has(panic_of(|| pipe("total").run().assert_output("total")), &["skipped", "silver.a", "`given`"]);
}
