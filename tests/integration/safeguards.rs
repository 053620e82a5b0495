//! Flags and settings that could cost a user rows, and what keeps them from it.

use std::time::Duration;

use kindling::Maintain;

use crate::support::case;

case!(a_rewritten_file_is_merged_with_a_warning_or_refreshed {
    #[entity(id = "raw.a", csv = "a")] struct RawA { k: i64, n: i64 }
    #[entity(id = "out.merged", merge_columns = k)] struct OutMerged;
    #[entity(id = "out.refreshed", merge_columns = k)] struct OutRefreshed;
    #[pipe(output = OutMerged, incremental)]
    fn merged(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutRefreshed, incremental, on_change = refresh)]
    fn refreshed(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "k,n\n1,10\n2,20\n");
    lake.run().await;
    lake.put("a/1.csv", "k,n\n2,21\n");
    let report = lake.run().await;
    assert_has(report.pipe("merged").unwrap().warnings.concat(), &["1.csv changed", "`on_change = refresh`"]);
    assert_eq!([lake.stored("out/merged", "*").await, lake.stored("out/refreshed", "*").await], ["1,10 2,21", "2,21"]);
});

case!(force_alone_loses_nothing {
    #[entity(id = "raw.a", csv = "a")] struct RawA { n: i64 }
    #[entity(id = "out.kept", full_refresh = false)] struct OutKept;
    #[entity(id = "out.plain")] struct OutPlain;
    #[pipe(output = OutKept, incremental, on_change = refresh)]
    fn kept(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutPlain, incremental, on_change = refresh)]
    fn plain(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "n\n1\n");
    lake.put("a/2.csv", "n\n2\n");
    lake.run().await;
    lake.remove("a/1.csv");
    lake.put("a/2.csv", "n\n22\n");
    for pipe in ["kept", "plain"] {
        assert_has(failure(&lake.try_run(Run::select(pipe).force()).await), &["`--full-refresh --force`"]);
        assert_eq!(lake.stored(&format!("out/{pipe}"), "n").await, "1 2");
        succeeded(lake.try_run(Run::select(pipe).force().full_refresh()).await);
        assert_eq!(lake.stored(&format!("out/{pipe}"), "n").await, "22");
    }
});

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

case!(a_feed_with_no_file_is_dead_once_the_last_commit_is_old {
    #[entity(id = "raw.a", csv = "a")] struct RawA { at: Timestamp }
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let limit = |keys: &str| lake.settings(&format!("entities: {{ raw.a: {{ validate: {{ type: validate.fresh, column: at, {keys} }} }} }}"));
    lake.put("a/1.csv", "at\n2020-01-01T00:00:00Z\n");
    lake.run().await;
    lake.remove("a/1.csv");
    tokio::time::sleep(Duration::from_millis(5)).await;
    for (keys, outcome) in [("within: 1d", "skipped"), ("within: 1ms, on_fail: warn", "warning")] {
        limit(keys);
        let report = lake.run().await;
        assert_eq!((statuses(&report), checks(&report)), ("copy:skipped".into(), vec![format!("fresh(at) {outcome} 0/0")]));
    }
    limit("within: 1ms");
    assert_has(lake.failure().await, &["fresh(at)", "has given nothing since"]);
});

case!(a_dead_feed_is_noticed_where_stored_entities_are_judged {
    #[entity(id = "raw.a", csv = "a")]
    #[validate(fresh(at, within = "1ms"), name = "brisk", at = start, on_fail = warn)]
    #[validate(fresh(at, within = "1d"), not_null = at, at = start, on_fail = warn)]
    struct RawA { at: Timestamp }
    #[entity(id = "work.seen", view)] struct WorkSeen;
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = WorkSeen)]
    fn seen(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutT)]
    fn copy(work_seen: DataFrame) -> DataFrame { work_seen }
} async |lake| {
    let validated = async || checks(&lake.pipeline().validate(Run::all()).await.unwrap());
    let outcomes = |brisk: &str| [format!("brisk {brisk} 0/0"), "fresh(at) skipped 0/0".into(), "not_null(at) skipped 0/0".into()];
    lake.put("a/.keep", "");
    assert_eq!(validated().await, outcomes("skipped"));
    lake.put("a/1.csv", "at\n2020-01-01T00:00:00Z\n");
    lake.run().await;
    lake.remove("a/1.csv");
    tokio::time::sleep(Duration::from_millis(5)).await;
    assert_eq!(validated().await, outcomes("warning"));
    assert_eq!(checks(&lake.run().await), outcomes("warning"));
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
