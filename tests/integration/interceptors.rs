//! Interceptors, retries and signals.

use std::sync::{Arc, Mutex};

use kindling::prelude::*;

use crate::support::case;

type Log = Arc<Mutex<Vec<String>>>;

/// An interceptor that notes each call, and answers as `answer` says.
struct Scripted {
    priority: i32,
    log: Log,
    answer: fn(&str, &mut PipeContext) -> Result<Action>,
}

impl Scripted {
    fn new(priority: i32, log: &Log, answer: fn(&str, &mut PipeContext) -> Result<Action>) -> Self {
        Self { priority, log: log.clone(), answer }
    }

    fn call(&self, moment: &str, cx: &mut PipeContext) -> Result<Action> {
        self.log.lock().unwrap().push(format!("{moment}{}", cx.attempt()));
        (self.answer)(moment, cx)
    }
}

#[async_trait]
impl Interceptor for Scripted {
    fn priority(&self) -> i32 {
        self.priority
    }

    async fn pre_transform(&self, cx: &mut PipeContext) -> Result<Action> {
        self.call("pre", cx)
    }

    async fn post_transform(&self, cx: &mut PipeContext) -> Result<Action> {
        self.call("post", cx)
    }

    async fn on_error(&self, cx: &mut PipeContext, _: &Error) -> Result<Action> {
        self.call("error", cx)
    }
}

fn listening(pipeline: Pipeline, log: &Log) -> Pipeline {
    let log = log.clone();
    pipeline.listener(move |signal| log.lock().unwrap().push(format!("{signal:?}")))
}

fn take(log: &Log) -> Vec<String> {
    std::mem::take(&mut log.lock().unwrap())
}

fn kinds(log: &Log) -> String {
    take(log).iter().map(|signal| signal.split('(').next().unwrap()).collect::<Vec<_>>().join(" ")
}

case!(each_action_ends_a_pipe_as_it_says {
    #[entity(id = "out.t")]
    #[validate(range(x, min = 0))]
    struct OutT;

    #[pipe(output = OutT)]
    fn make() -> Result<DataFrame> { sql!("select 1 as x") }
} async |lake| {
    type Answer = fn(&str, &mut PipeContext) -> Result<Action>;
    let cases: [(Answer, &str, &str, &str); 9] = [
        (|_, _| Ok(Action::Skip("a holiday".into())), "pre1", "skipped", "a holiday"),
        (|at, _| Ok(if at == "post" { Action::Fail("not today".into()) } else { Action::Continue }), "pre1 post1 error1", "failed", "not today"),
        (|_, _| Ok(Action::Retry), "pre1 pre2 pre3 pre4", "failed", "after 4 attempts"),
        (|at, _| if at == "pre" { Err(Error::msg("broken")) } else { Ok(Action::Continue) }, "pre1 error1", "failed", "interceptor `Scripted`: broken"),
        (|at, _| if at == "pre" { panic!("oops") } else { Ok(Action::Skip("rescued".into())) }, "pre1 error1", "skipped", "rescued"),
        (|at, cx| if at == "pre" { cx.output().map(|_| Action::Continue) } else { Ok(Action::Continue) }, "pre1 error1", "failed", "no output before"),
        // At priority 95, it is still before the output's rules.
        (|at, cx| {
            if at == "post" { cx.set_output(cx.output()?.with_column("x", lit(-1))?) }
            Ok(Action::Continue)
        }, "pre1 post1 error1", "failed", "range(x)"),
        (|at, cx| match (at, cx.attempt()) {
            ("post", 1) => Err("flaky".into()),
            ("error", _) => Ok(Action::Retry),
            _ => Ok(Action::Continue),
        }, "pre1 post1 error1 pre2 post2", "succeeded", ""),
        (|_, _| Ok(Action::Continue), "pre1 post1", "unchanged", ""),
    ];
    for (answer, calls, status, message) in cases {
        let log = Log::default();
        let report = lake.pipeline().interceptor("out.*", Scripted::new(95, &log, answer)).run(Run::all()).await.unwrap();
        assert_eq!((take(&log).join(" "), statuses(&report)), (calls.into(), format!("make:{status}")));
        assert_has(report.pipes[0].message.as_deref().unwrap_or_default(), &[message]);
        assert_eq!(lake.version("out/t").await.is_some(), message.is_empty());
    }
});

case!(interceptors_run_by_priority_however_they_were_registered {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: i64 }
    #[entity(id = "silver.t")]
    struct SilverT { x: i64, trail: String, doubled: i64 }

    #[pipe(output = SilverT)]
    #[pre_transform(custom = negate, priority = 5)]
    #[validate(range(x, min = 0), on_fail = drop, name = "positive")]
    #[post_transform(custom = own, priority = 70)]
    #[post_transform(add_columns(doubled = "x * 2", extra = "'attribute'"), lineage(layer = "mine", version = "2"))]
    fn copy(raw_a: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        let trail = &cx.metadata()["note"];
        sql!("select x, {trail} as trail, 0 as left_out from {raw_a}")
    }

    async fn negate(cx: &mut PipeContext) -> Result<Action> {
        cx.set_input("raw_a", cx.input("raw_a")?.with_column("x", -col("x"))?)?;
        cx.set_metadata("note", "early");
        Ok(Action::Continue)
    }

    fn mark(cx: &mut PipeContext, mark: &str) -> Result<Action> {
        cx.set_output(cx.output()?.with_column("trail", concat(vec![col("trail"), lit(mark)]))?);
        Ok(Action::Continue)
    }

    async fn own(cx: &mut PipeContext) -> Result<Action> { mark(cx, "/own") }

    #[post_transform(pipes = "silver.*", priority = 85)]
    async fn by_pattern(cx: &mut PipeContext) -> Result<Action> { mark(cx, "/pattern") }

    #[post_transform(pipes = "gold.*")]
    async fn elsewhere(cx: &mut PipeContext) -> Result<Action> { mark(cx, "/elsewhere") }
} async |lake| {
    lake.put("a/1.csv", "x\n-1\n2\n");
    lake.settings("interceptors:
  cop?:
    pre: [{ type: validate.range, column: x, max: 0, name: positive }, { type: validate.not_null, columns: [x] }]
    post: [{ type: add_lineage }, { type: audit }, { type: add_columns, columns: { extra: \"'settings'\" } }]");
    let in_code = Scripted::new(60, &Log::default(), |at, cx| if at == "post" { mark(cx, "/code") } else { Ok(Action::Continue) });
    let report = succeeded(lake.pipeline().interceptor("copy", in_code).run(Run::all()).await.unwrap());
    assert_eq!(checks(&report), ["positive warning 1/2", "not_null(x) passed 0/2"]);
    assert_eq!(report.warnings, ["the interceptor pattern `gold.*` matches no pipe"]);
    assert_eq!(lake.stored("silver/t", "x, trail, doubled, extra, _mine_lineage['version'], _transform_pipe").await, "1,early/code/own/pattern,2,attribute,2,copy");
    assert_eq!(lake.table("silver/t").await.snapshot().unwrap().schema().fields().count(), 8);
});

case!(a_hook_is_known_by_its_function_and_sets_no_output_too_early {
    #[entity(id = "out.t")] struct OutT;

    #[pipe(output = OutT)]
    #[post_transform(custom = own::mark, priority = 1)]
    #[post_transform(custom = both, priority = 2)]
    fn make() -> Result<DataFrame> { sql!("select '' as trail") }

    fn add(cx: &mut PipeContext, mark: &str) -> Result<Action> {
        cx.set_output(cx.output()?.with_column("trail", concat(vec![col("trail"), lit(mark)]))?);
        Ok(Action::Continue)
    }

    mod own {
        use super::*;
        pub async fn mark(cx: &mut PipeContext) -> Result<Action> { add(cx, "/own") }
    }

    #[post_transform(pipes = "out.*")]
    async fn mark(cx: &mut PipeContext) -> Result<Action> { add(cx, "/pattern") }

    #[post_transform(pipes = "out.*")]
    async fn both(cx: &mut PipeContext) -> Result<Action> { add(cx, "/both") }
} async |lake| {
    lake.run().await;
    assert_eq!(lake.stored("out/t", "trail").await, "/own/both/pattern");
    let early = Scripted::new(1, &Log::default(), |at, cx| {
        if at == "pre" { cx.set_output(cx.session().read_empty()?) }
        Ok(Action::Continue)
    });
    let report = lake.pipeline().interceptor("make", early).run(Run::all()).await.unwrap();
    assert_has(failure(&report), &["`set_output` was called before the function"]);
});

case!(a_retry_counts_and_quarantines_nothing_twice {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, retries = 2)]
    #[validate(range(x, min = 0), on_fail = quarantine)]
    async fn flaky(raw_a: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        raw_a.clone().count().await?;
        if cx.attempt() < cx.param("works_at")? { Err(Error::msg("the service is down")) } else { Ok(raw_a) }
    }
} async |lake| {
    lake.put("a/1.csv", "x\n1\n-1\n");
    assert_has(failure(&lake.try_run(Run::all().param("works_at", 4)).await), &["the service is down", "after 3 attempts"]);
    assert_has(lake.failure().await, &["`works_at` is not set", "--param"]);
    assert_has(failure(&lake.try_run(Run::all().param("works_at", "soon")).await), &["`soon`", "u32"]);

    let log = Log::default();
    let report = succeeded(listening(lake.pipeline(), &log).run(Run::all().param("works_at", 3)).await.unwrap());
    assert_eq!((checks(&report), counts(&report, "flaky")), (vec!["range(x) warning 1/2".into()], (1, 0, 1)));
    assert_eq!(lake.stored("quarantine/out_t/raw_a", "x").await, "-1");
    assert_eq!(kinds(&log).matches("ValidationFailed").count(), 1);
});

case!(a_timeout_ends_whatever_the_pipe_is_doing {
    static RELEASED: std::sync::Barrier = std::sync::Barrier::new(2);

    #[entity(id = "out.waits")]
    struct OutWaits;
    #[entity(id = "out.blocks")]
    struct OutBlocks;
    #[entity(id = "out.computes")]
    struct OutComputes;

    #[pipe(output = OutWaits, timeout = "300ms")]
    async fn waits() -> DataFrame { std::future::pending().await }
    #[pipe(output = OutBlocks, timeout = "2s")]
    fn blocks() -> Result<DataFrame> {
        RELEASED.wait();
        sql!("select 1")
    }
    #[pipe(output = OutComputes, timeout = "300ms")]
    fn computes() -> Result<DataFrame> { sql!("select sum(value % 7) as x from range(1000000000000000)") }
} async |lake| {
    let report = lake.try_run(Run::all()).await;
    std::thread::spawn(|| RELEASED.wait());
    assert_eq!(statuses(&report), "blocks:failed computes:failed waits:failed");
    report.pipes.iter().for_each(|pipe| assert_has(pipe.message.as_ref().unwrap(), &["timed out after"]));
    assert!(lake.files("warehouse").is_empty());
});

case!(listeners_hear_the_run_and_cannot_stop_it {
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    #[validate(not_null = [a, b], on_fail = warn)]
    #[post_transform(lineage, quality(fail_below = 75))]
    async fn make(cx: &PipeContext) -> Result<DataFrame> {
        let nulls: i64 = cx.param("nulls")?;
        sql!("select value as a, case when value >= {nulls} then 1 end as b, null as _own from range(4)")
    }
} async |lake| {
    let log = Log::default();
    let pipeline = listening(lake.pipeline().listener(|_| panic!("a bad listener")), &log);
    let report = succeeded(pipeline.run(Run::all().param("nulls", 2)).await.unwrap());
    assert_has(report.warnings.concat(), &["a listener panicked: a bad listener"]);
    assert_has(log.lock().unwrap().concat(), &[r#"rows: 4, score: 75.0, null_counts: {"a": 0, "b": 2}"#, r#"column: "_out_lineage""#]);
    assert_eq!(kinds(&log), "PlanGenerated BeforeRun BeforePipe PreTransform PostTransform LineageApplied QualityMetrics \
        ValidationPassed ValidationPassed ValidationFailed AfterPipe AfterRun");

    assert_has(failure(&pipeline.run(Run::all().param("nulls", 3)).await.unwrap()), &["quality", "62.50, below 75"]);
    assert!(kinds(&log).ends_with("PipeFailed AfterPipe AfterRun"));

    pipeline.interceptor("*", Scripted::new(1, &Log::default(), |_, _| Err("no".into()))).run(Run::all()).await.unwrap();
    assert_has(take(&log).concat(), &[r#"InterceptorError { pipe: "make", interceptor: "Scripted", message: "no" }"#]);
});

case!(a_function_of_the_pipeline_serves_sql_and_rules {
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    #[validate(expect = "twice(x) < 8", on_fail = drop)]
    #[post_transform(add_columns(y = "twice(x)"))]
    fn make() -> Result<DataFrame> { sql!("select twice(value) as x from range(3)") }
} async |lake| {
    use kindling::arrow::compute::kernels::numeric::add;
    use kindling::arrow::datatypes::DataType;
    use kindling::datafusion::logical_expr::{ColumnarValue, Volatility};
    let twice = create_udf("twice", vec![DataType::Int64], DataType::Int64, Volatility::Immutable, Arc::new(|args| {
        let values = args[0].to_array(1)?;
        Ok(ColumnarValue::Array(add(&values, &values)?))
    }));
    assert_has(lake.failure().await, &["twice"]);
    let pipeline = lake.pipeline().udf(twice);
    succeeded(pipeline.run(Run::all()).await.unwrap());
    assert_eq!(rows(pipeline.sql("select x, y, twice(y) from out.t").await.unwrap()).await, "0,0,0 2,4,8");
});

case!(a_run_without_writing_shows_what_would_be {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;
    #[entity(id = "out.sum")]
    #[validate(range(x, max = 10))]
    struct OutSum;

    #[pipe(output = OutT, incremental)]
    #[validate(range(x, min = 0), on_fail = quarantine)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutSum)]
    fn total(out_t: DataFrame) -> Result<DataFrame> { sql!("select sum(x) as x from {out_t}") }
} async |lake| {
    lake.put("a/1.csv", "id,x\n1,1\n2,2\n3,-1\n");
    assert_eq!(counts(&succeeded(lake.try_run(Run::all().no_write()).await), "total"), (1, 0, 0));
    assert!(!lake.path("warehouse").exists());

    lake.run().await;
    let before = lake.files("warehouse");
    lake.put("a/2.csv", "id,x\n2,20\n4,-1\n");
    assert_has(failure(&lake.try_run(Run::all().no_write()).await), &["x = 21"]);
    assert_eq!(lake.files("warehouse"), before);
});

mod spans {
    use tracing_subscriber::Layer;
    use tracing_subscriber::layer::{Context, SubscriberExt};
    use tracing_subscriber::registry::LookupSpan;

    use super::*;

    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    async fn make() -> Result<DataFrame> {
        tracing::info!(target: "user", "inside");
        sql!("select 1 as x")
    }

    struct Scopes(Log);

    impl<S: tracing::Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Scopes {
        fn on_event(&self, event: &tracing::Event<'_>, cx: Context<'_, S>) {
            let scope = cx.event_scope(event).filter(|_| event.metadata().target() == "user");
            self.0.lock().unwrap().extend(scope.into_iter().flatten().map(|span| span.name().to_owned()));
        }
    }

    #[tokio::test]
    async fn a_users_event_lies_in_its_pipe_and_its_run() {
        let log = Log::default();
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Scopes(log.clone()))).unwrap();
        crate::support::Lake::new(module_path!()).run().await;
        assert_eq!(take(&log), ["pipe", "run"]);
    }
}
