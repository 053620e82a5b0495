//! How new rows meet stored ones.

use crate::support::case;

case!(a_repeated_or_null_key_is_an_error_with_its_ways_out {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: Option<i64>, x: i64, seq: Option<i64> }
    #[entity(id = "out.plain", merge_columns = id)]
    struct OutPlain;
    #[entity(id = "out.ordered", merge_columns = id, sequence_by = seq)]
    struct OutOrdered;

    #[pipe(output = OutPlain, write = merge)]
    fn plain(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutOrdered, write = merge)]
    #[validate(expect = "x > 0", on_fail = drop)]
    fn ordered(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let run = async |pipe: &str, rows: &str| {
        lake.put("a/1.csv", format!("id,x,seq\n{}\n", rows.replace(' ', "\n")));
        lake.try_run(Run::select(pipe)).await
    };
    succeeded(run("plain", "1,1,1 2,2,2 1,1,1").await);
    assert_has(failure(&run("plain", "1,5,1 3,1,1 3,2,1").await), &["out.plain", "key (id = 3)", "sequence_by", "unique = [id]"]);
    assert_has(failure(&run("plain", "1,5,1 ,1,1").await), &["key(id)", "cannot be null", "not_null"]);
    assert_eq!(lake.stored("out/plain", "id, x").await, "1,1 2,2");

    succeeded(run("ordered", "1,1,5 1,2,4 1,3,4 2,1,5 3,1,5 ,0,").await);
    assert_has(failure(&run("ordered", "1,8,9 1,9,9").await), &["key (id = 1)", "same `seq`"]);
    assert_has(failure(&run("ordered", "1,8,").await), &["key(seq)"]);
    // An older version loses, a tie goes to the new row, and a newer one wins.
    succeeded(run("ordered", "1,7,4 2,7,5 3,7,6").await);
    assert_eq!(lake.stored("out/ordered", "*").await, "1,1,5 2,7,5 3,7,6");
});

case!(a_merge_rewrites_only_the_files_that_hold_its_keys {
    #[entity(id = "out.t", merge_columns = [shard, id])]
    struct OutT;

    #[pipe(output = OutT, write = merge)]
    fn make(cx: &PipeContext) -> Result<DataFrame> {
        let [from, to, step, x] = ["from", "to", "step", "x"].map(|name| cx.param::<i64>(name).unwrap());
        sql!("select 'a' as shard, value as id, {x} as x from range(100000) where value >= {from} and value < {to} and value % {step} = 0")
    }
} async |lake| {
    let merge = async |from, to, step, x| succeeded(lake.try_run(Run::all().param("from", from).param("to", to).param("step", step).param("x", x)).await);
    let live = async || lake.table("out/t").await.get_file_uris().unwrap().collect::<std::collections::BTreeSet<_>>();
    merge(0, 50_000, 2, 1).await;
    let low = live().await;
    merge(50_000, 100_000, 1, 1).await;
    // A file that its statistics rule out is not even opened.
    let low_file = percent_encoding::percent_decode_str(low.first().unwrap()).decode_utf8().unwrap().into_owned();
    let bytes = std::fs::read(&low_file).unwrap();
    std::fs::write(&low_file, "not Parquet").unwrap();
    merge(99_000, 99_100, 1, 2).await;
    std::fs::write(&low_file, bytes).unwrap();
    // A key within its range that it does not hold leaves it as it is.
    merge(7, 8, 7, 2).await;
    assert!(live().await.is_superset(&low));
    assert_eq!(lake.stored("out/t", "count(*), sum(x)").await, "75001,75102");

    merge(0, 100_000, 1, 3).await;
    merge(0, 100_000, 1, 4).await;
    assert_eq!(lake.stored("out/t", "count(*), count(distinct id), min(x)").await, "100000,100000,4");
});

case!(statistics_never_hide_a_key {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { at: Timestamp, text: String, money: Decimal<38, 10>, ratio: f64, x: i64 }
    #[entity(id = "out.t", merge_columns = [at, text, money, ratio])]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    for x in 1..=2 {
        let row = format!("2024-01-01T00:00:00.000999Z,{},1234567890123456789012345678.0123456789,NaN,{x}", "é".repeat(100));
        lake.put(&format!("a/{x}.csv"), format!("at,text,money,ratio,x\n2000-01-01,a,0,0,{x}\n"));
        lake.put(&format!("a/{x}b.csv"), format!("at,text,money,ratio,x\n{row}\n"));
        lake.run().await;
    }
    assert_eq!(lake.stored("out/t", "x").await, "2 2");
    assert_eq!(lake.query("select x from out.t where at > '2024-01-01T00:00:00.0005Z' and text > repeat('é', 99)").await, "2");
});

case!(a_key_may_move_to_any_partition {
    #[entity(id = "raw.a", json = "a")]
    struct RawA { id: i64, place: Option<String> }
    #[entity(id = "out.t", merge_columns = id, partition_columns = place)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let places = [r#""new york""#, r#""a/b=c""#, r#""50%25 %""#, r#""été""#, "null"];
    for turn in 0..3 {
        let line = |id: usize| format!("{{\"id\": {id}, \"place\": {}}}\n", places[(id + turn) % 5]);
        lake.put(&format!("a/{turn}.json"), (0..5).map(line).collect::<String>());
        lake.run().await;
    }
    lake.pipeline().maintain(kindling::Maintain::all().retain(std::time::Duration::ZERO)).await.unwrap();
    assert_eq!(lake.stored("out/t", "id, place").await, "0,50%25 % 1,été 2,- 3,new york 4,a/b=c");
    assert_eq!(lake.files("warehouse/out/t").iter().filter(|name| name.ends_with(".parquet")).count(), 5);

    lake.put("a/9.json", r#"{"id": 1, "place": ""}"#);
    assert_has(lake.failure().await, &["partition(place)", "nullif"]);
});

case!(insert_adds_new_keys_and_replace_partitions_swaps_those_present {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, day: Option<Date>, x: i64 }
    #[entity(id = "out.keys", merge_columns = id)]
    struct OutKeys;
    #[entity(id = "out.days", partition_columns = day)]
    struct OutDays;

    #[pipe(output = OutKeys, write = insert)]
    fn keys(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutDays, write = replace_partitions)]
    fn days(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "id,day,x\n1,2024-01-01,1\n2,2024-01-02,1\n3,2024-01-02,1\n4,,1\n");
    lake.run().await;
    lake.put("a/1.csv", "id,day,x\n2,2024-01-02,2\n5,,2\n");
    lake.run().await;
    assert_eq!(lake.stored("out/keys", "id, x").await, "1,1 2,1 3,1 4,1 5,2");
    assert_eq!(lake.stored("out/days", "id, x").await, "1,1 2,2 5,2");
});

case!(history_puts_a_late_version_in_its_place {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: String, seq: i64 }
    #[entity(id = "out.t", merge_columns = id, sequence_by = seq)]
    struct OutT;

    #[pipe(output = OutT, incremental, write = history)]
    #[post_transform(lineage)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    for (file, rows) in ["1,a,1\n1,d,9\n2,a,1", "1,b,5\n2,a,1", "1,z,0\n1,c,5\n3,a,1"].into_iter().enumerate() {
        lake.put(&format!("a/{file}.csv"), format!("id,x,seq\n{rows}\n"));
        lake.run().await;
    }
    let periods = lake.stored("out/t", "id, _valid_from, _valid_to, x, _is_current").await;
    assert_eq!(periods, "1,0,1,z,false 1,1,5,a,false 1,5,9,c,false 1,9,-,d,true 2,1,-,a,true 3,1,-,a,true");
    assert_has(failure(&lake.try_run(Run::all().full_refresh()).await), &["cannot be rebuilt", "--force"]);
});

case!(history_without_a_sequence_goes_by_the_runs {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: Option<String> }
    #[entity(id = "out.now", merge_columns = id)]
    struct OutNow;
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;

    #[pipe(output = OutNow, write = replace)]
    #[post_transform(lineage)]
    fn snapshot(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutT, incremental, write = history)]
    fn versions(out_now: DataFrame) -> DataFrame { out_now }
} async |lake| {
    for rows in ["1,a\n2,\n3,a", "1,b\n2,", "1,a\n2,\n3,a"] {
        lake.put("a/1.csv", format!("id,x\n{rows}\n"));
        lake.run().await;
    }
    // Each time is shown as the number of its run. Key 3 was away for the second.
    let query = "with runs as (select _valid_from as at, dense_rank() over (order by _valid_from) as run from out.t where id = 1)
        select id, f.run, u.run as until, x, _is_current from out.t join runs f on f.at = _valid_from left join runs u on u.at = _valid_to";
    assert_eq!(lake.query(query).await, "1,1,2,a,false 1,2,3,b,false 1,3,-,a,true 2,1,-,-,true 3,1,2,a,false 3,3,-,a,true");
});

case!(the_cursor_advances_when_no_row_does {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, seq: i64 }
    #[entity(id = "out.t", merge_columns = id, sequence_by = seq)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    #[validate(range(id, min = 0), on_fail = quarantine)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    for (file, row) in ["-1,1", "1,5", "1,4", "1,5", "-2,1"].into_iter().enumerate() {
        lake.put(&format!("a/{file}.csv"), format!("id,seq\n{row}\n"));
        assert_eq!((statuses(&lake.run().await), statuses(&lake.run().await)), ("copy:succeeded".into(), "copy:unchanged".into()));
    }
    assert_eq!((lake.stored("out/t", "*").await, lake.open_rows("copy", &["id"]).await), ("1,5".into(), "-1 -2".into()));
});

case!(new_columns_are_added_at_any_depth_and_changed_types_refused {
    #[entity(id = "raw.a", json = "a")]
    struct RawA;
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;
    #[entity(id = "out.next", merge_columns = id)]
    struct OutNext;

    #[pipe(output = OutT, incremental)]
    #[validate(range(id, min = 0), on_fail = quarantine)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutNext, incremental)]
    fn next(out_t: DataFrame) -> DataFrame { out_t }
} async |lake| {
    let record = |id: i64, rest: &str| format!("{{\"id\": {id}, {rest}}}\n");
    let first = r#""home": {"city": "Oslo"}, "pets": [{"kind": "cat"}]"#;
    lake.put("a/1.json", [1, 2, -1].map(|id| record(id, first)).concat());
    lake.run().await;
    let second = r#""home": {"zip": 7, "city": "Bern"}, "pets": [{"age": 3}], "note": "new""#;
    lake.put("a/2.json", [2, 3, -2].map(|id| record(id, second)).concat());
    lake.settings("entities: { out.t: { on_drift: fail } }");
    assert_has(lake.failure().await, &["`home.zip`, `pets.age`, `note`", "on_drift"]);
    lake.remove("settings.yaml");
    lake.run().await;
    let expected = "1,{city: Oslo, zip: -},[{kind: cat, age: -}],- 2,{city: Bern, zip: 7},[{kind: -, age: 3}],new 3,{city: Bern, zip: 7},[{kind: -, age: 3}],new";
    assert_eq!((lake.stored("out/t", "*").await, lake.query("select * from out.next").await), (expected.into(), expected.into()));

    lake.put("a/3.json", [4, -3].map(|id| record(id, r#""home": {"zip": "N1"}"#)).concat());
    assert_has(lake.failure().await, &["`home.zip` is stored as i64, and the new rows have String", "--full-refresh"]);
    lake.remove("a/1.json");
    succeeded(lake.try_run(Run::all().full_refresh().force()).await);
    // The quarantine keeps its earlier rows through the change of type.
    assert_eq!(lake.stored("quarantine/out_t/raw_a", "id").await, "-1 -2 -2 -3");
});

case!(a_table_with_features_that_a_write_would_break_is_refused {
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;

    #[pipe(output = OutT, write = merge)]
    fn make() -> Result<DataFrame> { sql!("select 1 as id") }
} async |lake| {
    lake.run().await;
    lake.settings("entities: { out.t: { properties: { delta.enableChangeDataFeed: 'true' } } }");
    assert_has(lake.pipeline().check(Run::all()).await.unwrap_err(), &["would owe change files"]);
    lake.settings("params: {}");
    let feed = [("delta.enableChangeDataFeed".to_owned(), "true".to_owned())];
    lake.table("out/t").await.set_tbl_properties().with_properties(feed.into()).await.unwrap();
    assert_has(failure(&lake.try_run(Run::all().force()).await), &["change data feed"]);
    let expiry = [("delta.setTransactionRetentionDuration".to_owned(), "interval 1 day".to_owned())];
    lake.table("out/t").await.set_tbl_properties().with_properties(expiry.into()).await.unwrap();
    assert_has(lake.failure().await, &["setTransactionRetentionDuration"]);
});

case!(history_follows_an_input_that_takes_a_version_back {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, seq: i64 }
    #[entity(id = "out.now", merge_columns = id)]
    struct OutNow;
    #[entity(id = "out.t", merge_columns = id, sequence_by = seq)]
    struct OutT;

    #[pipe(output = OutNow, write = replace)]
    fn snapshot(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutT, incremental, write = history)]
    fn versions(out_now: DataFrame) -> DataFrame { out_now }
} async |lake| {
    for seq in [1, 5, 9, 5] {
        lake.put("a/1.csv", format!("id,seq\n1,{seq}\n"));
        lake.run().await;
    }
    assert_eq!(lake.stored("out/t", "_valid_from, _valid_to, _is_current").await, "1,5,false 5,-,true");
});

case!(a_table_s_first_files_follow_its_properties {
    #[entity(id = "out.t", properties("delta.targetFileSize" = "1", "delta.dataSkippingNumIndexedCols" = "1"))]
    struct OutT;
    #[pipe(output = OutT)]
    fn make() -> Result<DataFrame> { sql!("select value as indexed, value as plain from generate_series(1, 140000)") }
} async |lake| {
    lake.run().await;
    assert_eq!(lake.table("out/t").await.get_file_uris().unwrap().count(), 2);
    let log = std::fs::read_to_string(lake.path(&format!("warehouse/out/t/_delta_log/{:020}.json", 0))).unwrap();
    assert_has(log, &[r#"\"minValues\":{\"indexed\":1}"#]);
});

case!(a_filter_on_a_table_finds_nan {
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT)]
    fn make() -> Result<DataFrame> { sql!("select unnest([1.0, cast('NaN' as double), 1.0]) as f") }
} async |lake| {
    lake.run().await;
    for filter in ["f <> 1", "f > 5"] {
        assert_eq!(lake.query(&format!("select f from out.t where {filter}")).await, "NaN");
    }
});
