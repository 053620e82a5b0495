//! What an incremental pipe takes for new, and what it refuses.

use crate::support::case;

case!(each_file_is_read_once_wherever_it_goes {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, day: Date }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/m.csv", "id,day\n1,2024-05-01\n");
    lake.put("a/empty.csv", "");
    lake.run().await;
    for unfinished in ["a/.hidden.csv", "a/_temporary/0.csv", "a/next.csv.tmp", "a/~$lock.csv"] {
        lake.put(unfinished, "id,day\n99,2024-01-01\n");
    }
    assert_eq!((statuses(&lake.run().await), lake.version("out/t").await), ("copy:unchanged".into(), Some(0)));

    // A late row, with an earlier date and an earlier name.
    lake.put("a/b.csv", "id,day\n2,2020-01-01\n");
    lake.put("a/empty.csv", "id,day\n3,2020-01-01\n");
    assert_eq!(counts(&lake.run().await, "copy"), (2, 0, 0));

    // The root moves, its files get new times, and an old one is archived.
    lake.put("moved/b.csv", "id,day\n2,2020-01-01\n");
    lake.put("moved/sub/b.csv", "id,day\n4,2020-01-01\n");
    let moved = lake.pipeline().source("raw.a", lake.path("moved"));
    succeeded(moved.run(Run::all()).await.unwrap());
    assert_eq!(lake.stored("out/t", "id").await, "1 2 3 4");

    assert_has(failure(&moved.run(Run::all().full_refresh()).await.unwrap()), &["2 files", "`empty.csv`", "--force"]);
    succeeded(moved.run(Run::all().full_refresh().force()).await.unwrap());
    assert_eq!((lake.stored("out/t", "id").await, lake.version("out/t").await), ("2 4".into(), Some(3)));
    let mut older = lake.table("out/t").await;
    older.load_version(2).await.unwrap();
    assert_eq!(SessionContext::new().read_table(older.table_provider().await.unwrap()).unwrap().collect().await.unwrap().iter().map(|batch| batch.num_rows()).sum::<usize>(), 4);
});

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

case!(a_plan_that_would_be_wrong_on_new_rows_is_refused {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "raw.b", csv = "b")]
    struct RawB { id: i64 }
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;
    #[entity(id = "out.log")]
    struct OutLog;

    #[pipe(output = OutT, incremental = raw_a)]
    async fn query(raw_a: DataFrame, raw_b: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        cx.session().register_table("a", raw_a.into_view())?;
        cx.session().register_table("b", raw_b.into_view())?;
        Ok(cx.session().sql(&cx.param::<String>("sql")?).await?)
    }
    #[pipe(output = OutLog, incremental)]
    fn counts_without_key(raw_a: DataFrame) -> Result<DataFrame> { sql!("select id, count(*) as n from {raw_a} group by 1") }
} async |lake| {
    lake.put("a/1.csv", "id,x\n1,1\n");
    lake.put("b/1.csv", "id\n1\n");
    for (sql, reason) in [
        ("select * from a limit 5", "LIMIT"),
        ("select 1 as id, sum(x) as x from a", "a total with no key"),
        ("select b.id, x from b left join a using (id)", "optional side"),
        ("select a.id from a full join b on a.id = b.id", "optional side"),
        ("select l.id from a l join a r on l.x = r.id", "joined with themselves"),
        ("select id from a where x > (select avg(x) from a)", "subquery"),
        ("select id from a union all select id from b", "UNION"),
        ("select max(id) as id from a group by x", "does not group by the output's `merge_columns`"),
        ("select id, row_number() over (order by x) as n from a", "does not group by"),
        ("select id from b", "not a plan over the new rows"),
    ] {
        let run = Run::select("query").param("sql", sql);
        assert_has(failure(&lake.try_run(run.clone()).await), &["cannot be incremental", reason]);
        assert_has(failure(&lake.pipeline().check(run).await.unwrap()), &[reason]);
    }
    assert_has(failure(&lake.try_run(Run::select("out.log")).await), &["`write = append`", "merge_columns"]);
    assert!(lake.files("warehouse").is_empty());
    let fine = "select a.id, x from a left join (select id from b limit 1) c on a.id = c.id where a.id in (select max(id) from b)";
    succeeded(lake.try_run(Run::select("query").param("sql", fine)).await);
});

case!(groups_are_brought_up_to_date_from_the_stored_input {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { at: Timestamp, x: i64 }
    #[entity(id = "out.t", merge_columns = day)]
    struct OutT { day: Date, mean: f64 }

    #[pipe(output = OutT, incremental)]
    #[validate(range(x, min = 0), on_fail = quarantine)]
    fn daily(raw_a: DataFrame) -> Result<DataFrame> { sql!("select cast(at as date) as day, avg(x) as mean from {raw_a} group by 1") }
} async |lake| {
    lake.put("a/1.csv", "at,x\n2024-01-01 10:00,1\n2024-01-01 11:00,-9\n2024-01-02 10:00,5\n");
    lake.run().await;
    lake.put("a/2.csv", "at,x\n2024-01-01 12:00,2\n2024-01-01 13:00,-8\n");
    let report = lake.run().await;
    assert_eq!((checks(&report), counts(&report, "daily")), (vec!["range(x) warning 1/2".into()], (1, 0, 1)));
    assert_eq!((lake.stored("out/t", "*").await, lake.open_rows("daily", &["x"]).await), ("2024-01-01,1.5 2024-01-02,5.0".into(), "-8 -9".into()));

    lake.remove("a/1.csv");
    lake.put("a/3.csv", "at,x\n2024-01-01 12:00,3\n");
    assert_has(lake.failure().await, &["`1.csv`", "cannot be computed again"]);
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

case!(above_a_mark_a_keyed_row_that_no_longer_passes_is_taken_out {
    #[entity(id = "raw.a", csv = "a", merge_columns = id, on_malformed = quarantine)]
    struct RawA { id: i64, x: i64, seq: i64 }
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;
    #[entity(id = "out.parts", partition_columns = x)]
    struct OutParts;

    #[pipe(output = OutT, incremental(column = seq))]
    fn copy(raw_a: DataFrame) -> Result<DataFrame> { sql!("select * from {raw_a} where x > 0") }
    #[pipe(output = OutParts, incremental(column = seq), write = replace_partitions)]
    fn parts(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let run = async |run: fn(Run) -> Run| lake.try_run(run(Run::select("copy"))).await;
    lake.put("a/old.csv", "id,x,seq\n7,,1\n8,bad,1\n");
    lake.put("a/dump.csv", "id,x,seq\n1,1,2\n2,1,3\n3,1,4\n");
    succeeded(run(|run| run).await);
    // An update is no late row, and does not hide one.
    for (rows, late) in [("1,0,5\n2,1,3\n3,1,4", None), ("1,0,5\n2,2,6\n3,1,4\n9,1,0", Some(1))] {
        lake.put("a/dump.csv", format!("id,x,seq\n{rows}\n"));
        let report = succeeded(run(|run| run).await);
        assert_eq!(report.all_checks().find(|check| check.name == "late(seq)").map(|check| check.rows_failed), late);
    }
    assert_eq!((lake.stored("out/t", "id, x").await, lake.open_rows("copy", &["id"]).await), ("2,2 3,1".into(), "7 8".into()));

    lake.remove("a/old.csv");
    assert_has(failure(&run(Run::full_refresh).await), &["`old.csv`", "--force"]);
    assert_has(failure(&lake.try_run(Run::select("parts")).await), &["another partition"]);
});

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
