//! How new rows meet stored ones.

use crate::support::case;

case!(a_merge_rewrites_only_the_files_that_hold_its_keys {
    #[entity(id = "out.t", merge_columns = [shard, id])]
    struct OutT;

    #[pipe(output = OutT, write = merge)]
    fn make(cx: &PipeContext) -> Result<DataFrame> {
        let from: i64 = cx.param("from")?;
        let to: i64 = cx.param("to")?;
        let step: i64 = cx.param("step")?;
        let x: i64 = cx.param("x")?;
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
