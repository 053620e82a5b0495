//! Flags and settings that could cost a user rows, and what keeps them from it.

use std::time::Duration;

use kindling::Maintain;

use crate::support::case;

case!(each_table_has_its_folder_and_maintain_deletes_only_its_data {
    #[entity(id = "raw.a", csv = "a")] struct RawA { n: i64 }
    #[entity(id = "out.t", full_refresh = false)] struct OutT;
    #[entity(id = "out.u")] struct OutU;
    #[pipe(output = OutT)]
    fn t(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutU)]
    fn u(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "n\n1\n");
    let place = |id: &str, folder: &str| lake.settings(&format!("entities: {{ {id}: {{ path: '{}' }} }}", lake.path(folder).display()));
    for (folder, owner) in [("warehouse/out/t", "`out.t`"), ("warehouse/out/t/u", "`out.t`"), ("warehouse/kindling/u", "the history"), ("warehouse", "`out.u`"), ("a", "`raw.a` is at")] {
        place("out.u", folder);
        assert_has(lake.pipeline().check(Run::all()).await.unwrap_err(), &[owner, "another `path`"]);
    }

    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(lake.path("a"), lake.path("link")).unwrap();
        place("out.u", "link");
        assert_has(lake.pipeline().check(Run::all()).await.unwrap_err(), &["`raw.a` is at"]);
    }
    lake.settings(&format!("entities: {{ raw.runs: {{ delta: '{}' }} }}", lake.path("warehouse/kindling/runs").display()));
    succeeded(lake.pipeline().check(Run::all()).await.unwrap());

    // Another pipeline's table, of which these settings say nothing.
    lake.remove("settings.yaml");
    assert_has(lake.run().await.warnings.concat(), &["`out.t` has `full_refresh = false`, but `t` replaces"]);
    std::fs::rename(lake.path("warehouse/out/u"), lake.path("warehouse/out/t/u")).unwrap();
    lake.put("warehouse/out/t/notes.txt", "mine");
    let before = lake.files("warehouse/out/t");
    lake.put("warehouse/out/t/part-orphan.parquet", "");
    tokio::time::sleep(Duration::from_millis(20)).await;
    lake.pipeline().maintain(Maintain::select("t").retain(Duration::ZERO)).await.unwrap();
    let after = lake.files("warehouse/out/t");
    assert!(before.iter().all(|file| after.contains(file)) && !after.concat().contains("orphan"), "{after:?}");
});

case!(only_the_parameters_that_a_pipe_is_given_append_again {
    #[entity(id = "raw.a", csv = "a")] struct RawA { n: i64 }
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT, write = append)]
    #[validate(custom = any)]
    fn add(raw_a: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        let x: i64 = cx.param("x")?;
        sql!("select n * {x} as n from {raw_a}")
    }
    async fn any(_: DataFrame, _: &PipeContext) -> Result<Outcome> { Ok(Outcome::passed()) }
} async |lake| {
    lake.put("a/1.csv", "n\n1\n");
    for (general, own, stored) in [(1, 5, "5"), (2, 5, "5"), (2, 6, "5 6")] {
        lake.settings(&format!("params: {{ x: {general}, y: {general} }}\npipes: {{ add: {{ params: {{ x: {own} }} }} }}"));
        lake.run().await;
        assert_eq!(lake.stored("out/t", "n").await, stored);
    }
});

case!(what_an_append_does_not_go_by_appends_nothing {
    #[entity(id = "raw.a", csv = "a")] struct RawA { n: i64 }
    #[entity(id = "work.asks", view)] struct WorkAsks;
    #[entity(id = "work.cached", view, cache)] struct WorkCached;
    #[entity(id = "out.first")] struct OutFirst;
    #[entity(id = "out.added")] struct OutAdded;
    #[entity(id = "out.made")] struct OutMade;
    #[pipe(output = WorkAsks)]
    fn asks(raw_a: DataFrame, cx: &PipeContext) -> Result<DataFrame> { cx.param_or("x", 1).map(|_| raw_a) }
    #[pipe(output = WorkCached)]
    fn cached(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutFirst)]
    fn first(work_asks: DataFrame, work_cached: DataFrame) -> Result<DataFrame> { Ok(work_asks.union(work_cached)?) }
    #[pipe(output = OutAdded, write = append, after = [OutFirst])]
    fn added(work_cached: DataFrame) -> DataFrame { work_cached }
    #[pipe(output = OutMade, write = append)]
    #[validate(not_null = n)]
    fn made() -> Result<DataFrame> { sql!("select 1 as n") }
} async |lake| {
    lake.put("a/1.csv", "n\n1\n");
    lake.run().await;
    succeeded(lake.try_run(Run::select("added")).await);
    lake.settings("checks: { on_failure: warn }");
    lake.run().await;
    assert_eq!([lake.stored("out/added", "n").await, lake.stored("out/made", "n").await], ["1", "1"]);
});

case!(an_optional_feed_that_never_came_is_not_dead {
    #[entity(id = "raw.a", csv = "a")]
    #[validate(fresh(at, within = "1ms"))]
    struct RawA { at: Timestamp }
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT)]
    fn make(_raw_a: Option<DataFrame>) -> Result<DataFrame> { sql!("select 1 as n") }
} async |lake| {
    lake.put("a/.keep", "");
    lake.run().await;
    tokio::time::sleep(Duration::from_millis(5)).await;
    let report = lake.run().await;
    assert_eq!((statuses(&report), checks(&report)), ("make:unchanged".into(), vec!["fresh(at) skipped 0/0".to_owned()]));
});
