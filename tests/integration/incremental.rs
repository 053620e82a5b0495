//! What an incremental pipe takes for new, and what it refuses.

use crate::support::case;

case!(a_rewritten_file_is_merged_again_or_else_decided_on {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.merged", merge_columns = id)]
    struct OutMerged;
    #[entity(id = "out.strict")]
    struct OutStrict;
    #[entity(id = "out.refreshed")]
    struct OutRefreshed;
    #[entity(id = "out.ignored")]
    struct OutIgnored;

    #[pipe(output = OutMerged, incremental)]
    fn merged(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutStrict, incremental)]
    fn strict(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutRefreshed, incremental, on_change = refresh)]
    fn refreshed(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutIgnored, incremental, on_change = ignore)]
    fn ignored(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "id,x\n1,1\n");
    lake.run().await;
    lake.put("a/1.csv", "id,x\n1,5\n");
    lake.put("a/2.csv", "id,x\n2,2\n");
    let report = lake.try_run(Run::all()).await;
    assert_eq!(statuses(&report), "ignored:succeeded merged:succeeded refreshed:succeeded strict:failed");
    assert_has(failure(&report), &["1.csv changed after it was read", "--full-refresh", "on_change = ignore"]);
    assert_has(report.pipe("ignored").unwrap().warnings.concat(), &["1.csv changed"]);
    for (table, expected) in [("merged", "1,5 2,2"), ("refreshed", "1,5 2,2"), ("ignored", "1,1 2,2"), ("strict", "1,1")] {
        assert_eq!(lake.stored(&format!("out/{table}"), "*").await, expected, "{table}");
    }
});

case!(the_list_of_files_is_not_written_whole_each_time {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    (0..100).for_each(|file| lake.put(&format!("a/{file}.csv"), "code,x\n007,0.5\n"));
    lake.run().await;
    for file in 100..107 {
        // Alone, these would be read as integers. The types found so far are kept.
        lake.put(&format!("a/{file}.csv"), "code,x\n8,1\n");
        lake.run().await;
    }
    let sizes: Vec<_> = lake.files("warehouse/out/t/_kindling").iter().map(|name| lake.path("warehouse/out/t/_kindling").join(name).metadata().unwrap().len()).collect();
    assert!(sizes[1..].iter().all(|size| size * 5 < sizes[0]), "{sizes:?}");

    lake.pipeline().maintain(kindling::Maintain::all().retain(std::time::Duration::ZERO)).await.unwrap();
    assert_eq!((lake.files("warehouse/out/t/_kindling").len(), statuses(&lake.run().await)), (4, "copy:unchanged".into()));
    assert_eq!(lake.query("select code, x, count(*) from out.t group by 1, 2").await, "007,0.5,100 8,1.0,7");
});

case!(someone_elses_table_is_followed_through_all_it_does {
    #[entity(id = "raw.a", delta = "a", merge_columns = id)]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.t", merge_columns = key)]
    struct OutT;
    #[entity(id = "out.log")]
    struct OutLog;

    #[pipe(output = OutT, incremental)]
    #[validate(range(x, min = 0), on_fail = drop)]
    fn keyed(raw_a: DataFrame) -> Result<DataFrame> { sql!("select id as key, x from {raw_a}") }
    #[pipe(output = OutLog, incremental)]
    fn log(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let table = async || foreign(&lake.path("a")).await;
    let append = async |from: i64| table().await.write(sql!("select value + {from} as id, 1 as x from range(2)").unwrap().collect().await.unwrap()).await.unwrap();
    append(1).await;
    lake.run().await;
    append(3).await;
    table().await.optimize().await.unwrap();
    let report = lake.run().await;
    assert_eq!((counts(&report, "keyed"), counts(&report, "log")), ((2, 0, 0), (2, 0, 0)));
    append(5).await;
    lake.run().await;
    table().await.optimize().await.unwrap();
    assert_eq!(statuses(&lake.run().await), "keyed:unchanged log:unchanged");

    table().await.delete().with_predicate("id = 1").await.unwrap();
    table().await.update().with_predicate("id = 2").with_update("x", "7").await.unwrap();
    table().await.update().with_predicate("id = 3").with_update("x", "-1").await.unwrap();
    let report = lake.try_run(Run::all()).await;
    // Only the two updated rows are new, though their file was written three times.
    assert_eq!(counts(&report, "keyed"), (1, 1, 0));
    assert_eq!(lake.stored("out/t", "*").await, "2,7 4,1 5,1 6,1");
    assert_has(failure(&report), &["raw.a", "updated or deleted", "on_change"]);
});

case!(a_gap_is_an_error_that_names_the_way_on {
    #[entity(id = "raw.a", delta = "a")]
    struct RawA;
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let table = async || foreign(&lake.path("a")).await;
    let append = async |id: i64| table().await.write(sql!("select {id} as id").unwrap().collect().await.unwrap()).await.unwrap();
    let refused = async |what: &str, refreshed: &str| {
        assert_has(lake.failure().await, &[what, "--full-refresh"]);
        succeeded(lake.try_run(Run::all().full_refresh()).await);
        assert_eq!(lake.stored("out/t", "id").await, refreshed);
    };
    append(1).await;
    lake.run().await;

    append(2).await;
    table().await.optimize().await.unwrap();
    table().await.vacuum().with_retention_period(chrono::TimeDelta::zero()).with_enforce_retention_duration(false).await.unwrap();
    refused("vacuumed past version 0", "1 2").await;

    lake.remove("a");
    append(3).await;
    refused("dropped and made again", "3").await;

    let before = lake.version("out/t").await.unwrap();
    append(4).await;
    lake.run().await;
    lake.table("out/t").await.restore().with_version_to_restore(before).await.unwrap();
    refused("restored", "3 4").await;

    append(5).await;
    kindling::deltalake::checkpoints::create_checkpoint(&append(6).await, None).await.unwrap();
    (0..=2).for_each(|version| lake.remove(&format!("a/_delta_log/{version:020}.json")));
    refused("log no longer has version 2", "3 4 5 6").await;
});

case!(a_mark_follows_the_rows_that_passed {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64, at: Option<Timestamp> }
    #[entity(id = "out.log")]
    struct OutLog;
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;

    #[pipe(output = OutLog, incremental(column = at))]
    #[validate(range(at, max = "2030-01-01"), on_fail = quarantine)]
    fn log(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutT, incremental(on = raw_a, column = at, lookback = "2h"))]
    #[validate(range(at, max = "2030-01-01"), on_fail = drop)]
    fn keyed(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let mut content = "id,x,at\n1,1,2024-01-01T05:00:00Z\n2,1,2024-01-01T10:00:00.000001Z\n9,1,2999-01-01T00:00:00Z\n".to_owned();
    lake.put("a/dump.csv", &content);
    lake.run().await;
    assert_eq!(statuses(&lake.run().await), "keyed:unchanged log:unchanged");

    content += "3,1,2024-01-01T11:00:00Z\n";
    lake.put("a/dump.csv", &content);
    let report = lake.run().await;
    assert!(report.all_checks().all(|check| !check.name.starts_with("late")));
    assert_eq!((lake.stored("out/log", "id").await, lake.open_rows("log", &["id"]).await), ("1 2 3".into(), "9".into()));

    // One row within the look-back, one behind it, and one with no time at all.
    content += "4,1,2024-01-01T09:30:00Z\n5,1,2024-01-01T01:00:00Z\n6,1,\n";
    lake.put("a/dump.csv", &content);
    let report = lake.run().await;
    let late = |pipe| report.pipe(pipe).unwrap().checks.iter().find(|check| check.name == "late(at)").unwrap().rows_failed;
    assert_eq!((late("log"), late("keyed")), (3, 2));
    assert_eq!((lake.stored("out/log", "id").await, lake.stored("out/t", "id").await), ("1 2 3".into(), "1 2 3 4".into()));
});

case!(a_pipe_with_nothing_to_do_is_unchanged {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: i64 }
    #[entity(id = "out.stamped")]
    struct OutStamped;
    #[entity(id = "out.timed")]
    struct OutTimed;
    #[entity(id = "out.appended")]
    struct OutAppended;
    #[entity(id = "out.scaled")]
    struct OutScaled;

    #[pipe(output = OutStamped)]
    #[post_transform(lineage, audit)]
    fn stamped(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutTimed)]
    fn timed(raw_a: DataFrame) -> Result<DataFrame> { sql!("select x, now() as at from {raw_a}") }
    #[pipe(output = OutAppended, write = append)]
    fn appended(out_stamped: DataFrame) -> Result<DataFrame> { sql!("select x, now() as at from {out_stamped}") }
    #[pipe(output = OutScaled)]
    fn scaled(out_appended: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        sql!("select x * {} as x from {out_appended}", cx.param_or("factor", 1)?)
    }
} async |lake| {
    let ran = async |run: Run| {
        let report = succeeded(lake.try_run(run).await);
        statuses(&report).split(' ').filter_map(|status| status.strip_suffix(":succeeded")).collect::<Vec<_>>().join(" ")
    };
    lake.put("a/1.csv", "x\n1\n");
    assert_eq!(ran(Run::all()).await, "appended scaled stamped timed");
    assert_eq!(ran(Run::all().param("unused", 1)).await, "timed");
    assert_eq!(ran(Run::all().param("factor", 2)).await, "scaled timed");
    assert_eq!(ran(Run::select("appended+").force()).await, "appended scaled");
    assert_eq!(lake.pipeline().maintain(kindling::Maintain::all()).await.unwrap()[2].files_compacted, 2);
    assert_eq!(ran(Run::all()).await, "timed");

    lake.table("out/scaled").await.delete().await.unwrap();
    assert_eq!(ran(Run::all()).await, "scaled timed");
    lake.settings("interceptors: { scaled: { pre: [{ type: validate.not_null, column: x }] }, appended: { post: [{ type: audit }] } }");
    assert_eq!(ran(Run::all()).await, "scaled timed");
    assert_eq!(lake.stored("out/scaled", "x").await, "1 1");
});

case!(a_dead_feed_is_noticed_after_its_files_are_archived {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { at: Timestamp }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    #[validate(fresh(at, within = "3h"))]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let ago = |hours| format!("at\n{}\n", (chrono::Utc::now() - chrono::TimeDelta::hours(hours)).to_rfc3339());
    lake.put("a/1.csv", ago(2));
    lake.run().await;
    lake.remove("a/1.csv");
    // The new rows are old, but the whole entity is fresh.
    lake.put("a/2.csv", ago(50));
    assert_eq!(checks(&lake.run().await), ["fresh(at) passed 0/0"]);
    lake.settings("interceptors: { copy: { pre: [{ type: validate.fresh, column: at, within: 1h }] } }");
    assert_has(lake.failure().await, &["fresh(at)", "2h"]);
    lake.remove("a/2.csv");
    assert_has(lake.failure().await, &["fresh(at)", "2h"]);
});

mod a_change_of_code {
    use kindling::prelude::*;

    use crate::support::*;

    macro_rules! version {
        ($module:ident, $name:ident, $sql:literal $(, $key:ident)?) => {
            mod $module {
                use kindling::prelude::*;

                #[entity(id = "raw.a", csv = "a")]
                struct RawA {
                    x: i64,
                }
                #[entity(id = "out.t")]
                struct OutT;

                #[pipe(output = OutT $(, $key)?)]
                fn $name(raw_a: DataFrame) -> Result<DataFrame> {
                    sql!($sql, raw_a)
                }
            }
        };
    }
    version!(plain, copy, "select x from {}");
    version!(first, copy, "select x from {}", incremental);
    version!(renamed, another_name, "select x from {}", incremental);
    version!(changed, copy, "select x * 10 as x from {}", incremental);

    #[tokio::test]
    async fn applies_to_new_rows_only() {
        let lake = Lake::new("");
        let run = async |module: &str, run: Run| {
            lake.pipeline_of(&format!("{}::{module}", module_path!())).run(run).await.unwrap()
        };
        lake.put("a/1.csv", "x\n1\n");
        succeeded(run("plain", Run::all()).await);
        assert_has(failure(&run("first", Run::all()).await), &["would double", "--full-refresh"]);
        succeeded(run("first", Run::all().full_refresh()).await);

        lake.put("a/2.csv", "x\n2\n");
        assert_eq!(succeeded(run("renamed", Run::all()).await).pipes[0].warnings, [""; 0]);
        lake.put("a/3.csv", "x\n3\n");
        assert_has(succeeded(run("changed", Run::all()).await).pipes[0].warnings.concat(), &["new rows only"]);
        assert_eq!(lake.stored("out/t", "x").await, "1 2 30");
    }
}

case!(a_table_that_another_job_built_is_not_appended_to_blindly {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "x\n1\n");
    foreign(&lake.path("warehouse/out/t")).await.write(sql!("select 1 as x").unwrap().collect().await.unwrap()).await.unwrap();
    assert_has(lake.failure().await, &["would double", "--full-refresh"]);
});
