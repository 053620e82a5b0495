//! Declared fields, partitions, views and sources.

use crate::support::case;

case!(a_result_is_matched_to_the_declared_fields {
    #[entity(id = "out.t")]
    struct OutT { small: i8, price: Decimal<5, 2>, ratio: Option<f32> }

    #[pipe(output = OutT)]
    async fn make(cx: &PipeContext) -> Result<DataFrame> {
        Ok(cx.session().sql(&cx.param::<String>("sql")?).await?)
    }
} async |lake| {
    let run = |sql: &str| lake.try_run(Run::all().param("sql", format!("select {sql}")));
    succeeded(run("null as ratio, 'x' as extra, 'y' as _kept, 1.005::decimal(4, 3) as price, 12.0 as small").await);
    assert_eq!(lake.stored("out/t", "*").await, "12,1.01,-,y");
    let schema = lake.table("out/t").await.snapshot().unwrap().schema();
    assert_eq!(schema.fields().map(|field| field.is_nullable()).collect::<Vec<_>>(), [false, false, true, true]);

    for (sql, parts) in [
        ("1.9 as small, 1 as price, 1 as ratio", &["`out.t.small`", "1.9", "i8"][..]),
        ("300 as small, 1 as price, 1 as ratio", &["small`", "300 does not fit in i8"]),
        ("1 as small, 1000 as price, 1 as ratio", &["price`", "1000 does not fit in Decimal<5, 2>"]),
        ("1 as small, 1 as price, 1e300 as ratio", &["ratio`", "does not fit in f32"]),
        ("'NaN'::double as small, 1 as price, 1 as ratio", &["small`", "NaN"]),
        ("'1' as small, 1 as price, 1 as ratio", &["`small` is String where i8 is declared"]),
        ("1 as small, 1 as price", &["lacks the declared column `ratio`"]),
        ("*, 1 as price, 1 as ratio from (select 1 as small) l, (select 2 as small) r", &["two columns named `small`"]),
    ] {
        assert_has(failure(&run(sql).await), parts);
    }
    assert_eq!(lake.version("out/t").await, Some(0));
});

case!(an_undeclared_result_is_stored_in_types_that_delta_has {
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    async fn make(cx: &PipeContext) -> Result<DataFrame> {
        Ok(cx.session().sql(&cx.param::<String>("sql")?).await?)
    }
} async |lake| {
    let sql = "select row_number() over () as n, arrow_cast(200, 'UInt8') as byte, timestamp '2024-01-01 10:00:00.123456789' as at,
        null as nothing, [1, 2] as list, named_struct('a', 'x') as record, map(['k'], [1]) as pairs, arrow_cast('d', 'Dictionary(Int32, Utf8)') as word";
    succeeded(lake.try_run(Run::all().param("sql", sql)).await);
    let expected = "1,200,2024-01-01T10:00:00.123456Z,-,[1, 2],{a: x},{k: 1},d";
    assert_eq!(lake.stored("out/t", "*").await, expected);
    assert_eq!(lake.query("select * from out.t").await, expected);
    assert_eq!(lake.table("out/t").await.snapshot().unwrap().protocol().min_writer_version(), 2);

    let report = lake.try_run(Run::all().param("sql", "select interval '1 day' as gap")).await;
    assert_has(failure(&report), &["`gap`", "cannot store", "cast it"]);
});

case!(every_field_type_goes_from_json_to_delta {
    #[derive(Record)]
    struct Address { #[column(name = "Town Name")] city: String, zip: Option<i32> }

    #[entity(id = "raw.a", json = "a")]
    struct RawA {
        r#type: bool, tiny: i8, short: i16, int: i32, long: i64, single: f32, double: f64, text: String, bytes: Vec<u8>,
        money: Decimal<20, 4>, day: Date, at: Timestamp, tags: Vec<Option<String>>, home: Option<Address>, past: Vec<Address>,
        #[column(meta = file)]
        file: String,
    }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> Result<DataFrame> {
        Ok(raw_a.filter(RawA::r#type())?.with_column("file", right(RawA::file(), lit(8)))?)
    }
} async |lake| {
    let record = r#"{"type": true, "tiny": 1, "short": 2, "int": 3, "long": 4, "single": 0.5, "double": 1e3, "text": "é", "bytes": "A",
        "money": 1234567890123456.7891, "day": "2024-02-29", "at": "2024-01-01T01:00:00+01:00", "tags": ["x", null],
        "home": null, "past": [{"town_name": "Oslo"}]}"#.replace('\n', "");
    lake.put("a/1.json", &record);
    lake.run().await;
    assert_eq!(
        lake.stored("out/t", "*").await,
        "true,1,2,3,4,0.5,1000.0,é,41,1234567890123456.7891,2024-02-29,2024-01-01T00:00:00Z,[x, -],-,[{city: Oslo, zip: -}],a/1.json"
    );
    lake.put("a/1.json", record.replace("\"town_name\": \"Oslo\"", "\"zip\": 1"));
    assert_has(lake.failure().await, &["line 1", "`past`", "required"]);
});

case!(a_replace_swaps_partitions_and_columns_in_one_commit {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "out.t", partition_columns = [place, "day"], properties("team" = "data", "delta.checkpointInterval" = "2"))]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "place,day,x\nnew york,2024-01-01,1\na/b,2024-01-01,2\n100%,2024-01-02,3\nété,,4\n,2024-01-02,5\n");
    lake.run().await;
    let expected = "-,2024-01-02,5 100%,2024-01-02,3 a/b,2024-01-01,2 new york,2024-01-01,1 été,-,4";
    assert_eq!(lake.stored("out/t", "place, day, x").await, expected);
    assert_eq!(lake.query("select * from out_t").await, expected);
    assert_eq!(lake.query("select x from out_t where place = 'a/b' or day is null").await, "2 4");
    let id = lake.table("out/t").await.snapshot().unwrap().metadata().id().to_owned();

    lake.put("a/1.csv", "place,day,x,y\noslo,2024-01-03,text,1\n");
    lake.run().await;
    assert_eq!(lake.stored("out/t", "place, x, y").await, "oslo,text,1");
    let table = lake.table("out/t").await;
    let metadata = table.snapshot().unwrap().metadata();
    assert_eq!((table.version(), metadata.id(), metadata.configuration()["team"].as_str()), (Some(1), id.as_str(), "data"));
    assert!(lake.files("warehouse/out/t/_delta_log").iter().any(|name| name.contains("checkpoint.parquet")));
    assert_eq!(statuses(&lake.run().await), "copy:unchanged");
});

case!(a_view_is_inlined_or_computed_once {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use kindling::arrow::datatypes::DataType;
    use kindling::datafusion::logical_expr::Volatility;

    static ROWS_SEEN: AtomicUsize = AtomicUsize::new(0);

    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: i64 }
    #[entity(id = "mid.v", view)]
    #[validate(range(x, max = 2), on_fail = drop)]
    struct MidV;
    #[entity(id = "out.sum")]
    struct OutSum;
    #[entity(id = "out.max")]
    struct OutMax;

    #[pipe(output = MidV)]
    #[validate(range(x, min = 1), on_fail = quarantine)]
    fn positive(raw_a: DataFrame) -> Result<DataFrame> { sql!("select seen(x) as x from {raw_a}") }
    #[pipe(output = OutSum)]
    fn total(mid_v: DataFrame) -> Result<DataFrame> { sql!("select sum(x) as x from {mid_v}") }
    #[pipe(output = OutMax)]
    fn greatest(mid_v: DataFrame) -> Result<DataFrame> { sql!("select max(x) as x from {mid_v}") }
} async |lake| {
    let seen = create_udf("seen", vec![DataType::Int64], DataType::Int64, Volatility::Volatile, std::sync::Arc::new(|args| {
        ROWS_SEEN.fetch_add(args[0].to_array(1)?.len(), Ordering::SeqCst);
        Ok(args[0].clone())
    }));
    lake.put("a/1.csv", "x\n0\n1\n2\n3\n");
    for (cache, passes) in [(false, 2), (true, 1)] {
        lake.settings(&format!("entities: {{ mid.v: {{ cache: {cache} }} }}"));
        let report = succeeded(lake.pipeline().udf(seen.clone()).run(Run::all()).await.unwrap());
        assert_eq!(ROWS_SEEN.swap(0, Ordering::SeqCst), 3 * passes);
        assert_eq!((counts(&report, "total"), counts(&report, "greatest")), ((1, 1, 1), (1, 1, 1)));
        assert_eq!(lake.query("select * from out.sum, out.max").await, "3,2");
        assert_eq!(lake.open_rows("total", &["x"]).await, "0");
    }
    assert!(!lake.path("warehouse/mid").exists());
});

case!(an_absent_input_skips_a_pipe_that_needs_it {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: i64 }
    #[entity(id = "out.needs")]
    struct OutNeeds;
    #[entity(id = "out.copes")]
    struct OutCopes;
    #[entity(id = "out.later")]
    struct OutLater;

    #[pipe(output = OutNeeds)]
    #[validate(min_rows = 1)]
    fn needs(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutCopes)]
    fn copes(raw_a: Option<DataFrame>) -> Result<DataFrame> { raw_a.map_or_else(|| sql!("select 0 as x"), Ok) }
    #[pipe(output = OutLater)]
    fn later(out_needs: DataFrame) -> DataFrame { out_needs }
} async |lake| {
    lake.put("a/readme.md", "no data here");
    let report = lake.run().await;
    assert_eq!(statuses(&report), "copes:succeeded later:skipped needs:skipped");
    assert_has(report.pipe("needs").unwrap().message.as_ref().unwrap(), &["`raw.a` is absent"]);
    assert_eq!(checks(&report), ["min_rows skipped 0/0"]);
    assert_eq!(lake.stored("out/copes", "x").await, "0");

    lake.put("a/1.csv", "x\n5\n");
    succeeded(lake.try_run(Run::select("needs")).await);
    lake.remove("a/1.csv");
    // What depends on a skipped pipe uses what is stored.
    assert_eq!(statuses(&lake.run().await), "copes:unchanged later:succeeded needs:skipped");
    assert_eq!(lake.stored("out/later", "x").await, "5");
});

case!(someone_elses_delta_table_is_a_source {
    #[entity(id = "raw.a", delta = "a", on_malformed = quarantine)]
    struct RawA { order_id: i8, note: String, absent: Option<i64> }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let rows = sql!("select * from (values (1, 'a', 0), (300, 'b', 0), (3, null, 0)) t(\"OrderId\", note, extra)").unwrap();
    foreign(&lake.path("a")).await.write(rows.collect().await.unwrap()).await.unwrap();
    let report = lake.run().await;
    assert_eq!(lake.stored("out/t", "*").await, "1,a,-");
    assert_has(lake.open_rows("copy", &["_error"]).await, &["300 does not fit in i8", "`note`: a required"]);
    assert_has(report.pipes[0].warnings.concat(), &["no column `absent`"]);

    lake.remove("a");
    foreign(&lake.path("a")).await.write(sql!("select 1 as id").unwrap().collect().await.unwrap()).await.unwrap();
    assert_has(failure(&lake.pipeline().check(Run::all()).await.unwrap()), &["no column `order_id`"]);
});

mod one_id_declared_twice {
    use kindling::prelude::*;

    macro_rules! twin {
        ($name:ident) => {
            mod $name {
                use kindling::prelude::*;

                #[entity(id = "out.t")]
                struct OutT;

                #[pipe(output = OutT)]
                fn make() -> Result<DataFrame> {
                    sql!("select 1")
                }
            }
        };
    }
    twin!(one);
    twin!(other);

    #[test]
    fn is_reported_with_every_other_problem() {
        let error = Pipeline::discover_in(module_path!()).unwrap_err();
        crate::support::assert_has(error, &["`out.t` is declared twice", "two pipes have the id `make`"]);
        crate::support::assert_has(
            Pipeline::discover_in("nowhere").unwrap_err(),
            &["no pipes found", "use that_crate as _;"],
        );
    }
}
