//! Order, parallelism and failure among pipes.

use crate::support::case;

case!(a_failure_reaches_as_far_as_on_error_says {
    #[entity(id = "out.first")]
    struct OutFirst;
    #[entity(id = "out.second", tags(team = "sales"))]
    struct OutSecond;
    #[entity(id = "out.third")]
    struct OutThird;
    #[entity(id = "side.other")]
    struct SideOther;

    #[pipe(output = OutFirst)]
    fn first(cx: &PipeContext) -> Result<DataFrame> {
        assert!(!cx.param_or("broken", false)?, "the user's own bug");
        sql!("select 1 as x")
    }
    #[pipe(output = OutSecond)]
    fn second(out_first: DataFrame) -> DataFrame { out_first }
    #[pipe(output = OutThird, after = [OutSecond])]
    async fn third() -> std::result::Result<DataFrame, Box<dyn std::error::Error + Send + Sync>> { Ok(sql!("select 3 as x")?) }
    #[pipe(output = SideOther)]
    fn other() -> Result<DataFrame> { sql!("select 4 as x") }
} async |lake| {
    lake.run().await;
    for (on_error, expected) in [
        (OnError::SkipDependents, "first:failed other:succeeded second:skipped third:skipped"),
        (OnError::FailFast, "first:failed other:skipped second:skipped third:skipped"),
        (OnError::Continue, "first:failed other:succeeded second:succeeded third:succeeded"),
    ] {
        let report = lake.try_run(Run::all().force().jobs(1).param("broken", true).on_error(on_error)).await;
        assert_eq!((statuses(&report).as_str(), report.status), (expected, Status::Failed));
        assert_has(failure(&report), &["panicked: the user's own bug"]);
    }
    for (selectors, expected) in [
        ("second", &["second"][..]),
        ("+out.second", &["first", "second"]),
        ("tag:team=sales+", &["second", "third"]),
        ("side.* out_first", &["first", "other"]),
    ] {
        let report = lake.try_run(Run::select(selectors)).await;
        assert_eq!(report.pipes.iter().map(|pipe| &pipe.id).collect::<Vec<_>>(), expected);
    }
    assert_has(lake.pipeline().run(Run::select("secnod")).await.unwrap_err(), &["did you mean `second`"]);
});

case!(a_pipe_starts_as_soon_as_its_own_inputs_are_ready {
    static DEEP_HAS_RUN: tokio::sync::Notify = tokio::sync::Notify::const_new();

    #[entity(id = "out.slow")]
    struct OutSlow;
    #[entity(id = "out.quick")]
    struct OutQuick;
    #[entity(id = "out.deep")]
    struct OutDeep;

    /// It can end only after a pipe of the next level has begun.
    #[pipe(output = OutSlow, timeout = "1m")]
    async fn slow() -> Result<DataFrame> {
        DEEP_HAS_RUN.notified().await;
        sql!("select 1 as x")
    }
    #[pipe(output = OutQuick)]
    fn quick() -> Result<DataFrame> { sql!("select 1 as x") }
    #[pipe(output = OutDeep)]
    async fn deep(out_quick: DataFrame) -> DataFrame {
        DEEP_HAS_RUN.notify_one();
        out_quick
    }
} async |lake| {
    assert_eq!(statuses(&lake.try_run(Run::all().jobs(2)).await), "deep:succeeded quick:succeeded slow:succeeded");

    let events = std::sync::Arc::new(std::sync::Mutex::new(String::new()));
    let log = events.clone();
    let pipeline = lake.pipeline().listener(move |signal| match signal {
        Signal::BeforePipe(_) => log.lock().unwrap().push('('),
        Signal::AfterPipe(_) => log.lock().unwrap().push(')'),
        _ => {}
    });
    DEEP_HAS_RUN.notify_one();
    succeeded(pipeline.run(Run::all().jobs(1)).await.unwrap());
    assert_eq!(*events.lock().unwrap(), "()()()");
});

case!(a_mistake_in_an_undeclared_column_stops_the_run_before_it_writes {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "out.good")]
    struct OutGood;
    #[entity(id = "out.rule")]
    struct OutRule;
    #[entity(id = "out.query")]
    struct OutQuery;

    #[pipe(output = OutGood)]
    fn good(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutRule)]
    #[validate(not_null = amont, matches(amount, "x"))]
    async fn rule(out_good: DataFrame) -> DataFrame { out_good }
    #[pipe(output = OutQuery)]
    fn query(out_good: DataFrame) -> Result<DataFrame> { sql!("select total from {out_good}") }
} async |lake| {
    lake.put("a/1.csv", "amount\n1\n");
    for report in [lake.try_run(Run::all()).await, lake.pipeline().check(Run::all()).await.unwrap()] {
        let message = |pipe| report.pipe(pipe).unwrap().message.clone().unwrap();
        assert_has(message("rule"), &["out.good", "`amont`; did you mean `amount`", "`amount` is i64, but `matches` judges text"]);
        assert_has(message("query"), &["unknown column `total`", "`amount`"]);
        assert!(!report.succeeded() && lake.files("warehouse").is_empty());
    }
});

mod on_a_runtime_of_one_thread {
    use kindling::prelude::*;

    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> DataFrame {
        raw_a
    }

    #[tokio::test]
    async fn a_pipeline_runs() {
        let lake = crate::support::Lake::new(module_path!());
        lake.put("a/1.csv", "x\n1\n");
        lake.run().await;
        assert_eq!(lake.query("select x from out.t").await, "1");
    }
}
