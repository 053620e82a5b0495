//! Row rules see every row once, and nothing is published before they have.

use crate::support::case;

case!(each_row_is_judged_once_whatever_the_function_does {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64, padding: String }

    /// The same rule, on functions that read their input in every odd way.
    macro_rules! pipes {
        ($($id:literal $output:ident $name:ident |$input:ident| $body:expr;)*) => {$(
            #[entity(id = $id)]
            struct $output;

            #[pipe(output = $output)]
            #[validate(range(x, min = 1), on_fail = quarantine)]
            async fn $name($input: DataFrame) -> Result<DataFrame> {
                $body
            }
        )*};
    }
    pipes! {
        "out.limit" OutLimit limit |raw_a| sql!("select count(*) as n from (select * from {raw_a} limit 3)");
        "out.none" OutNone none |raw_a| sql!("select count(*) as n from (select * from {raw_a} limit 0)");
        "out.top" OutTop top |raw_a| sql!("select id as n from {raw_a} order by x, id limit 1");
        "out.filter" OutFilter filter |raw_a| sql!("select count(*) as n from {raw_a} where id < 10");
        "out.join" OutJoin join |raw_a| sql!("select count(*) as n from {raw_a} l join {raw_a} r on l.id = r.id");
        "out.union" OutUnion union |raw_a| sql!("select count(*) as n from (select id from {raw_a} union all select x from {raw_a})");
        "out.early" OutEarly early |raw_a| {
            let n = raw_a.clone().count().await?;
            sql!("select count(*) + {n} as n from {raw_a}")
        };
        "out.peek" OutPeek peek |raw_a| {
            raw_a.clone().limit(0, Some(1))?.collect().await?;
            sql!("select count(*) as n from {raw_a}")
        };
        "out.unused" OutUnused unused |_raw_a| sql!("select 7 as n");
        "out.recursive" OutRecursive recursive |raw_a| sql!(
            "with recursive chain as (select 1::bigint as n union all select id from chain join {raw_a} on id = n + 1 and id < 4)
             select count(*) as n from chain"
        );
    }
} async |lake| {
    // Enough bytes for several chunks and several threads.
    lake.put("a/1.csv", csv("id,x,padding", 0..20_000, |id| format!("{id},{},{}", id % 10, "p".repeat(250))));
    let report = lake.run().await;
    let expected = [
        ("limit", 3), ("none", 0), ("top", 1), ("filter", 9), ("join", 18_000), ("union", 36_000),
        ("early", 36_000), ("peek", 18_000), ("unused", 7), ("recursive", 3),
    ];
    for (pipe, n) in expected {
        let check = &report.pipe(pipe).unwrap().checks[0];
        assert_eq!((check.rows_checked, check.rows_failed), (20_000, 2_000), "{pipe}");
        assert_eq!(lake.stored(&format!("out/{pipe}"), "cast(n as bigint)").await, n.to_string(), "{pipe}");
        assert_eq!(lake.stored(&format!("quarantine/out_{pipe}/raw_a"), "count(*), count(distinct id), max(x)").await, "2000,2000,0", "{pipe}");
    }
});

case!(a_failed_pipe_leaves_every_table_as_it_was {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: Option<i64> }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    #[validate(not_null = x, on_fail = quarantine)]
    #[validate(range(x, min = 0))]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "id,x\n1,1\n2,\n");
    lake.run().await;
    let before = lake.files("warehouse");
    let bad_inputs = [
        ("id,x\n3,\n4,-4\n", &["raw.a", "range(x)", "1 of 2 rows", "id = 4, x = -4", "on_fail"][..]),
        ("id,x\n3,3\n4,four\n", &["raw.a", "1.csv, line 3", "column `x`", "`four`", "on_malformed"]),
        ("id,x\n3,3\n,4\n", &["1.csv, line 3", "column `id`", "required"]),
        ("id,x\n3,3,3\n4,4\n", &["1.csv, line 2", "3 fields where 2"]),
        ("key,x\n3,3\n", &["1.csv", "no column `id`", "`key`, `x`"]),
    ];
    for (content, parts) in bad_inputs {
        lake.put("a/1.csv", content);
        assert_has(lake.failure().await, parts);
        assert_eq!(lake.files("warehouse"), before);
    }
    // With enough rows to have been written before the bad one is met.
    lake.put("a/1.csv", csv("id,x", 0..200_000, |id| format!("{id},{}", if id == 199_999 { "bad" } else { "1" })));
    assert_has(lake.failure().await, &["line 200001"]);
    assert_eq!(lake.files("warehouse"), before);

    let missing = lake.pipeline().source("raw.a", lake.path("gone.csv")).run(Run::all()).await.unwrap();
    assert_has(failure(&missing), &["raw.a", "gone.csv", "does not exist", "--source"]);
    assert_eq!(lake.version("out/t").await, Some(0));
    assert_eq!(lake.stored("out/t", "*").await, "1,1");
});

case!(each_action_does_what_it_says {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    #[validate(expect = "id <> 1", on_fail = warn, name = "warned")]
    #[validate(expect = "id not in (2, 4)", on_fail = drop, name = "dropped")]
    #[validate(expect = "id not in (3, 4)", on_fail = quarantine, name = "moved")]
    #[validate(expect = "id <> 5", on_fail = tag, name = "tagged")]
    #[validate(expect = "id <> 6", max_failed = 1, name = "tolerated")]
    #[validate(expect = "10 / x > 1", when = "x <> 0", name = "guarded")]
    #[validate(expect = "id <> 99", on_fail = skip, name = "skips")]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", csv("id,x", 1..=7, |id| format!("{id},{}", id % 2)));
    let report = lake.run().await;
    assert_eq!(counts(&report, "copy"), (4, 1, 2));
    assert_eq!(checks(&report), [
        "warned warning 1/7", "dropped warning 2/7", "moved warning 2/7", "tagged warning 1/7",
        "tolerated warning 1/7", "guarded passed 0/4", "skips passed 0/7",
    ]);
    assert_eq!(lake.stored("out/t", "id, _is_valid, _failed_rules").await, "1,true,[] 5,false,[tagged] 6,true,[] 7,true,[]");
    assert_eq!(lake.stored("quarantine/out_t/raw_a", "id, x, _failed_rules").await, "3,1,[moved] 4,0,[dropped, moved]");
    assert_eq!(lake.stored("quarantine/out_t/raw_a", "distinct _run_id, _quarantined_at is null").await, format!("{},false", report.run_id));

    lake.put("a/1.csv", "id,x\n99,1\n3,1\n");
    assert_eq!(statuses(&lake.run().await), "copy:skipped");
    assert_eq!((lake.version("out/t").await, lake.version("quarantine/out_t/raw_a").await), (Some(0), Some(0)));

    // A replace closes the earlier rows, and keeps them.
    lake.put("a/1.csv", "id,x\n3,0\n");
    lake.run().await;
    assert_eq!(lake.open_rows("copy", &["id", "x"]).await, "3,0");
    assert_eq!(lake.stored("quarantine/out_t/raw_a", "count(*)").await, "3");
});

case!(max_failed_bounds_an_attribute_or_a_check {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: Option<i64>, y: Option<i64>, id: i64 }
    #[entity(id = "out.together")]
    struct OutTogether;
    #[entity(id = "out.alone")]
    struct OutAlone;

    #[pipe(output = OutTogether)]
    #[validate(not_null = [x, y], on_fail = drop, max_failed = "29%")]
    fn together(raw_a: DataFrame) -> DataFrame { raw_a }

    #[validate(not_null = ["x", "y"], max_failed = 15)]
    #[pipe(output = OutAlone)]
    fn alone(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    for (without_x, without_y, expected) in [(15, 14, "alone:succeeded together:succeeded"), (15, 15, "alone:succeeded together:failed"), (16, 0, "alone:failed together:succeeded")] {
        let cell = |missing: bool| if missing { "" } else { "1" };
        lake.put("a/1.csv", csv("x,y,id", 0..100, |id| format!("{},{},{id}", cell(id < without_x), cell(id >= 100 - without_y))));
        assert_eq!(statuses(&lake.try_run(Run::all()).await), expected);
    }
});

case!(lineage_names_the_pipe_and_the_run {
    #[entity(id = "silver.t")]
    struct SilverT { id: i64 }

    #[post_transform(lineage, audit)]
    #[pipe(output = SilverT, id = "maker")]
    fn make() -> Result<DataFrame> { sql!("select 1 as id") }
} async |lake| {
    let report = lake.run().await;
    let fields = ["pipe", "package", "version", "run_id"].map(|field| format!("_silver_lineage['{field}']")).join(", ");
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(lake.stored("silver/t", &fields).await, format!("maker,kindling-rs,{version},{}", report.run_id));
    let audit = "_transform_pipe, _transform_version, _transform_timestamp = _silver_lineage['timestamp']";
    assert_eq!(lake.stored("silver/t", audit).await, format!("maker,{version},true"));
});

case!(a_source_keeps_to_its_own_rules_once_by_any_route {
    #[entity(id = "raw.a", csv = "a", on_malformed = quarantine)]
    #[validate(expect = "raw_a.x > 0", on_fail = quarantine)]
    struct RawA { x: i64, y: i64 }
    #[entity(id = "mid.v", view)]
    struct MidV;
    #[entity(id = "out.t")]
    #[validate(expect = "out_t.x > 0")]
    struct OutT;
    #[entity(id = "out.narrow")]
    struct OutNarrow;

    #[pipe(output = MidV)]
    fn view(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutT)]
    fn both(mid_v: DataFrame, raw_a: DataFrame) -> Result<DataFrame> { Ok(mid_v.union(raw_a)?) }
    #[pipe(output = OutNarrow)]
    #[pre_transform(custom = select_all, priority = 1)]
    fn narrow(raw_a: DataFrame) -> DataFrame { raw_a }

    async fn select_all(cx: &mut PipeContext) -> Result<Action> {
        cx.set_input("raw_a", cx.input("raw_a")?.select_columns(&["x", "y"])?)?;
        Ok(Action::Continue)
    }
} async |lake| {
    lake.put("a/1.csv", "x,y\n1,1\n-1,1\nbad,1\n2,\n");
    let report = lake.run().await;
    assert_eq!((counts(&report, "both"), counts(&report, "narrow")), ((2, 0, 3), (1, 0, 3)));
    assert_eq!(lake.open_rows("both", &["x"]).await, "- -1 2");

    lake.settings("entities: { out.t: { validate: [{ type: validate.not_null, column: typo, at: end }] } }");
    assert_has(failure(&lake.pipeline().check(Run::all()).await.unwrap()), &["unknown column `typo`"]);
});
