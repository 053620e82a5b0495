//! What each rule means.

use crate::support::case;

case!(each_row_rule_fails_the_rows_it_says {
    #[entity(id = "raw.a", json = "a")]
    struct RawA { id: i64, parent: Option<i64>, price: Option<Decimal<20, 2>>, day: Option<Date>, at: Option<Timestamp>, code: Option<String>, tags: Option<Vec<i64>> }
    #[entity(id = "raw.b", csv = "b")]
    #[validate(expect = "code <> 'zz'", on_fail = drop)]
    struct RawB { code: String }
    #[entity(id = "out.t")]
    struct OutT;

    fn is_small() -> Expr { RawA::parent().lt(lit(9)) }

    #[pipe(output = OutT)]
    #[validate(
        range(price, gt = 0, max = 100000000000000000.01), range(day, min = "2024-01-01", lt = "2025-01-01"),
        range(at, max = "2024-01-01T01:00:00+01:00"), one_of(code, ["é", "zz"]), matches(code, "^[a-z]+$"),
        length([code, tags], min = 1, max = 1), references(code, RawB::code), references(parent, RawA::id),
        expect = "parent < id", rule = is_small, on_fail = tag
    )]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("b/1.csv", "code\né\né\nzz\n");
    lake.put("a/1.json", r#"{"id": 1}
        {"id": 2, "parent": 1, "price": 100000000000000000.01, "day": "2024-01-01", "at": "2024-01-01T00:00:00Z", "code": "é", "tags": [1]}
        {"id": 3, "parent": 9, "price": 100000000000000000.02, "day": "2025-01-01", "at": "2024-01-01T00:00:00.000001Z", "code": "zz", "tags": []}
        {"id": 4, "parent": 1, "price": 0, "code": "q"}"#);
    lake.run().await;
    assert_eq!(lines(lake.pipeline().sql("select _failed_rules from out.t order by id").await.unwrap()).await, [
        "[expect(parent < id), rule(is_small)]",
        "[matches(code)]",
        "[range(price), range(day), range(at), length(code), length(tags), references(code), references(parent), expect(parent < id), rule(is_small)]",
        "[range(price), one_of(code), references(code)]",
    ]);
});

case!(unique_samples_by_key_and_spills {
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    #[validate(unique = key, sample = 0.25, on_fail = warn, name = "sampled")]
    #[validate(unique = key, on_fail = drop)]
    fn make() -> Result<DataFrame> {
        sql!("select (value * 7919) % 100000 as key, repeat('x', 500) || value as padding from range(199990)")
    }
} async |lake| {
    // The rows take about 100 MB, more than the sorts get of the limit.
    let report = succeeded(lake.pipeline().memory_limit(128 << 20).run(Run::all()).await.unwrap());
    assert_eq!(counts(&report, "make"), (10, 199_980, 0));
    let sampled = &report.pipes[0].checks[0];
    assert!((45_000..55_000).contains(&sampled.rows_checked) && sampled.rows_checked - sampled.rows_failed <= 10, "{sampled:?}");
});

case!(unique_on_an_appended_output_counts_stored_rows {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, parent: Option<i64> }
    #[entity(id = "out.t")]
    #[validate(unique = id, references(parent, Self::id), on_fail = quarantine)]
    #[validate(max_rows = 3)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    #[validate(max_rows = 2, on = output, name = "batch")]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "id,parent\n1,\n2,1\n");
    lake.run().await;
    lake.put("a/2.csv", "id,parent\n2,1\n3,2\n4,9\n");
    assert_eq!(checks(&lake.run().await), ["unique(id) warning 1/3", "references(parent) warning 1/3", "batch passed 0/1", "max_rows passed 0/3"]);
    assert_eq!(lake.stored("out/t", "id").await, "1 2 3");
    // An entity's table rules judge the table as it would stand.
    lake.put("a/3.csv", "id,parent\n5,1\n");
    assert_has(lake.failure().await, &["max_rows", "4 rows, more than 3"]);
});

case!(each_table_rule_judges_the_whole {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "raw.b", csv = "b")]
    struct RawB { x: i64, at: Timestamp }
    #[entity(id = "out.t")]
    struct OutT;

    async fn few(rows: DataFrame, cx: &PipeContext) -> Result<Outcome> {
        let rows = rows.count().await?;
        Ok(if rows < 3 { Outcome::passed() } else { Outcome::failed(format!("{} saw {rows}", cx.pipe_id())) })
    }

    #[pipe(output = OutT)]
    #[validate(min_rows = 2, max_rows = 2, has_columns = [x, at], schema_matches = RawB, fresh(at, within = "24h"), custom = few, on_fail = warn)]
    #[validate(sql = "select max(a.x) = max(b.x) from raw_a a, raw.b b", name = "agrees", on_fail = warn)]
    #[validate(sql = "with t as (select * from out_t) select sum(x) = 30 from t", fresh(at, within = "1h"), on = output, name = "staged", on_fail = warn)]
    fn copy(raw_a: DataFrame) -> Result<DataFrame> { sql!("select x * 10 as x, at from {raw_a}") }
} async |lake| {
    let ago = |hours| (chrono::Utc::now() - chrono::TimeDelta::hours(hours)).to_rfc3339();
    lake.put("b/1.csv", format!("x,at\n2,{}\n", ago(0)));
    lake.put("a/1.csv", format!("x,at\n1,{}\n2,{}\n", ago(0), ago(99)));
    let report = lake.run().await;
    assert!(report.all_checks_passed() && report.all_checks().count() == 9, "{report:#?}");

    lake.put("a/1.csv", format!("x,at\n1.5,{0}\n2,{0}\n3,{0}\n", ago(25)));
    let report = lake.run().await;
    let messages: Vec<_> = report.failed_checks().map(|check| format!("{}: {}", check.name, check.message.as_ref().unwrap())).collect();
    assert_eq!(messages.len(), 7, "{messages:#?}");
    assert_has(messages.join("\n"), &[
        "max_rows: it has 3 rows, more than 2", "`x` is f64, not i64", "1day 1h", "custom(few): copy saw 3", "agrees: the query gave false", "staged: fresh(at)",
    ]);
    // Nothing is new, and the dead feed is noticed all the same.
    let report = lake.run().await;
    assert_eq!((statuses(&report), report.failed_checks().count()), ("copy:unchanged".into(), 2));
});

case!(a_rule_with_now_puts_each_row_on_one_side {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, at: Timestamp }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    #[validate(expect = "at <= now()", on_fail = quarantine)]
    async fn copy(raw_a: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        // This query judges the rows, and a later one writes them.
        cx.session().read_table(raw_a.clone().into_view())?.count().await?;
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        Ok(raw_a)
    }
} async |lake| {
    let start = chrono::Utc::now() - chrono::TimeDelta::seconds(1);
    lake.put("a/1.csv", csv("id,at", 0..6000, |id| format!("{id},{}", (start + chrono::TimeDelta::milliseconds(id * 20)).to_rfc3339())));
    let (written, _, quarantined) = counts(&lake.run().await, "copy");
    assert!(written > 0 && quarantined > 0);
    assert_eq!(lake.stored("out/t", "count(*), max(id)").await, format!("{written},{}", written - 1));
    assert_eq!(lake.stored("quarantine/out_t/raw_a", "count(*), min(id)").await, format!("{},{written}", 6000 - written));
});

case!(any_name_will_do_for_a_column {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "out.t", merge_columns = ["Order ID", "a.b"], partition_columns = order, sequence_by = r#type)]
    #[validate(range("Order ID", min = 1), matches("a.b", r"^\w'?$"), one_of(order, ["x", "it's"]), constraint)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    #[validate(not_null = ["Order ID", "a.b", order, r#type], unique = ["Order ID", type], references("a.b", RawA::order), on_fail = tag)]
    #[validate(expect = r#""Order ID" < 9 and "order" <> "a.b""#, when = "type > 0", on_fail = quarantine, name = "odd")]
    #[post_transform(quality, add_columns("Copy Of" = r#""a.b""#))]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "Order ID,a.b,order,type\n1,p,x,1\n9,q,x,1\n");
    lake.run().await;
    lake.put("a/2.csv", "Order ID,a.b,order,type\n1,p,it's,2\n1,p,x,0\n");
    lake.run().await;
    assert_eq!(lake.query(r#"select "Order ID", "a.b", "order", type, "Copy Of", _is_valid from out.t"#).await, "1,p,it's,2,p,false");
    assert_eq!(lake.open_rows("copy", &["Order ID", "a.b"]).await, "9,q");
});

case!(whole_entities_are_judged_at_the_start_and_the_end {
    #[entity(id = "raw.a", csv = "a")]
    #[validate(range(x, min = 0), on_fail = drop)]
    struct RawA { x: i64 }
    #[entity(id = "out.t")]
    #[validate(min_rows = 1, at = start, name = "before")]
    #[validate(unique = x, at = end)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "x\n1\n-1\n");
    assert_eq!(checks(&lake.run().await), ["range(x) warning 1/2", "before skipped 0/0", "unique(x) passed 0/1"]);
    lake.put("a/2.csv", "x\n1\n");
    let report = lake.try_run(Run::all()).await;
    assert_eq!(checks(&report), ["range(x) passed 0/1", "before passed 0/1", "unique(x) failed 2/2"]);
    assert_eq!((report.status, statuses(&report)), (Status::Failed, "copy:succeeded".into()));

    let before = lake.files("warehouse");
    let report = lake.pipeline().validate(Run::all()).await.unwrap();
    assert_eq!(checks(&report), ["unique(x) failed 2/2", "before passed 0/2", "range(x) warning 1/3"]);
    assert!(!report.succeeded() && lake.pipeline().validate(Run::select("raw.a")).await.unwrap().succeeded());
    assert_eq!(lake.files("warehouse"), before);
});

case!(constraints_bind_both_ways {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: Option<i64>, code: Option<String> }
    #[entity(id = "out.t")]
    #[validate(range(x, min = 0), matches(code, r"^\d+$"), constraint, on_fail = drop)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "x,code\n1,\n,22\n-1,3\n");
    lake.run().await;
    for (row, accepted) in [("-5 as x, '1' as code", false), ("5 as x, 'd' as code", false), ("null::bigint as x, '7' as code", true)] {
        let rows = SessionContext::new().sql(&format!("select {row}")).await.unwrap().collect().await.unwrap();
        assert_eq!(lake.table("out/t").await.write(rows).await.is_ok(), accepted, "{row}");
    }

    lake.table("out/t").await.add_constraint().with_constraint("small", "x IS NULL OR x < 100").await.unwrap();
    lake.put("a/2.csv", "x,code\n100,1\n");
    lake.settings("checks: { on_failure: warn }");
    assert_has(lake.failure().await, &["constraint(small)", "x = 100"]);

    // A new constraint binds the stored rows too.
    lake.put("a/2.csv", "x,code\n99,1\n");
    lake.settings("entities: { out.t: { validate: [{ type: validate.not_null, column: x, constraint: true }] } }");
    assert_has(lake.failure().await, &["stored break the new `not_null(x)`", "--full-refresh"]);
});

case!(someone_elses_not_null_is_obeyed_and_kept {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: Option<i64> }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    use kindling::deltalake::DataType;
    foreign(&lake.path("warehouse/out/t")).await.create().with_column("x", DataType::LONG, false, None).await.unwrap();
    lake.put("a/1.csv", "id,x\n1,1\n");
    lake.run().await;
    lake.put("a/1.csv", "id,x\n1,\n");
    assert_has(lake.failure().await, &["constraint(x NOT NULL)"]);
});
