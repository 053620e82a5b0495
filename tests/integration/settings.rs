//! `settings.yaml`.

use crate::support::case;

case!(settings_place_configure_and_are_checked {
    #[entity(id = "raw.x", csv(path = "nowhere", delimiter = ","))]
    struct RawX { code: Option<String>, n: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_x: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        let factor: f64 = cx.param("factor")?;
        let label: String = cx.param_or("label", "none".to_owned())?;
        sql!("select code, n * {factor} as n, {label} as label from {raw_x}")
    }
} async |lake| {
    let root = lake.path("").display().to_string();
    lake.put("landing/1.csv", "code;n\nNO;1\n?;2\n");
    lake.settings(&format!(r#"warehouse: "{root}/dev"
params: {{ factor: 0.5, label: "${{KINDLING_TEST_UNSET:-1.10}}" }}
entities:
  raw.x: {{ path: "{root}/landing/*.csv", delimiter: ";", null: ["?"] }}
profiles:
  prod: {{ warehouse: "{root}/prod", params: {{ label: "${{CARGO_PKG_NAME}}$${{x}}" }} }}
  other: {{ warehouse: "${{KINDLING_TEST_UNSET}}" }}"#));
    let pipeline = Pipeline::discover_in(module_path!()).unwrap().settings(lake.path("settings.yaml"));
    succeeded(pipeline.run(Run::all()).await.unwrap());
    succeeded(pipeline.clone().profile("prod").run(Run::all().param("factor", 2)).await.unwrap());
    assert_eq!(lake.stored("../dev/out/t", "*").await, "-,1.0,1.10 NO,0.5,1.10");
    assert_eq!(lake.stored("../prod/out/t", "*").await, "-,4.0,kindling-rs${x} NO,2.0,kindling-rs${x}");
    assert_has(pipeline.clone().profile("other").run(Run::all()).await.unwrap_err(), &["settings.yaml: line 8", "`KINDLING_TEST_UNSET` is not set"]);
    assert_has(pipeline.clone().profile("prd").run(Run::all()).await.unwrap_err(), &["did you mean `prod`"]);

    for (yaml, parts) in [
        ("params: {}\nwarehous: x", &["line 3", "unknown key `warehous`; did you mean `warehouse`"][..]),
        ("profiles:\n  unused:\n    checks: { on_falure: warn }", &["line 4", "`on_failure`"]),
        ("entities:\n  raw.y: { path: x }", &["line 3", "unknown entity `raw.y`"]),
        ("entities:\n  raw.x:\n    timezone: Mars/Olympus", &["line 4", "unknown timezone"]),
        ("interceptors:\n  '*':\n    pre: [{ type: validate.not_nul, columns: [n] }]", &["line 4", "`validate.not_null`"]),
        ("interceptors:\n  none:\n    pre: [{ type: validate.range, column: n, min: 2, max: 1 }]", &["line 4", "no value can pass"]),
        ("interceptors:\n  '*':\n    pre: [{ type: validate.min_rows, rows: 1, on_fail: drop }]", &["line 4", "no rows to drop"]),
        ("interceptors:\n  '*':\n    post: [{ type: validate.expect, sql: 'n >' }]", &["line 4", "not a valid SQL"]),
        ("checks: { on_failure: { tolerate: many } }", &["line 2", "`many`"]),
        ("params: { a: 1, a: 2 }", &["line 2", "given twice"]),
        ("profiles:\n  unused:\n    entities: { raw.x: { path: '${KINDLING_TEST_UNSET}', delimeter: x } }", &["line 4", "`delimiter`"]),
        ("entities:\n  raw.x: { csv: a, json: b }", &["line 3", "both `csv` and `json`"]),
        ("entities:\n  out.t: { properties: { delta.deletedFileRetentionDuration: 30 days } }", &["line 3", "`interval 30 days`"]),
        ("entities:\n  out.t: { properties: { delta.targetFileSize: 1GB } }", &["line 3", "with no unit"]),
        ("entities:\n  out.t: { properties: { delta.appendOnly: yes } }", &["line 3", "`true` or `false`"]),
        ("interceptors:\n  '*':\n    post: [{ type: quality }, { type: quality, fail_below: 90 }]", &["line 4", "given this twice"]),
        ("params: [", &["not valid YAML"]),
    ] {
        lake.settings(yaml);
        assert_has(lake.pipeline().run(Run::all()).await.unwrap_err(), parts);
    }
});

case!(on_failure_softens_only_rules_that_fail {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: i64, y: i64, z: Option<i64> }
    #[entity(id = "out.t")]
    struct OutT { x: i64, z: i64 }

    #[pipe(output = OutT)]
    #[validate(range([x, y], min = 0))]
    #[validate(range(z, min = 0), on_fail = drop, max_failed = 0)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let log = lake.path("logs/checks.jsonl");
    for (policy, row, status) in [
        ("fail", "-1,1,1", "failed"),
        ("warn", "-1,-1,1", "succeeded"),
        ("{ tolerate: 1 }", "-1,-1,2", "failed"),
        ("{ tolerate: 2 }", "-1,-1,3", "succeeded"),
        ("warn", "1,1,-1", "failed"),
        ("warn", "1,1,", "failed"),
    ] {
        lake.put("a/1.csv", format!("x,y,z\n{row}\n"));
        lake.settings(&format!("checks: {{ on_failure: {policy}, log: \"{}\" }}", log.display()));
        let report = lake.try_run(Run::all()).await;
        assert_eq!((statuses(&report), report.status.to_string()), (format!("copy:{status}"), status.into()), "{policy} {row}");
    }
    let lines: Vec<serde_json::Value> = std::fs::read_to_string(log).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines.len(), 6 * 3 + 1);
    let first = lines[0].as_object().unwrap();
    assert_eq!(first.keys().collect::<Vec<_>>(), ["status", "check_name", "table_name", "message", "timestamp", "details"]);
    assert_eq!([&first["status"], &first["check_name"], &first["table_name"], &first["details"]["pipe"]], ["failed", "range(x)", "raw.a", "copy"]);

    // Rows that were let pass are judged again under a stricter policy.
    lake.put("a/1.csv", "x,y,z\n-1,1,1\n");
    lake.settings("checks: { on_failure: warn }");
    lake.run().await;
    lake.settings("checks: { on_failure: fail }");
    assert_has(lake.failure().await, &["range(x)"]);
});

case!(a_profile_s_source_replaces_the_one_below {
    #[entity(id = "raw.x", csv = "nowhere")] struct RawX { n: i64, m: i64 }
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT)]
    fn copy(raw_x: DataFrame) -> DataFrame { raw_x }
} async |lake| {
    lake.put("dev/1.csv", "n;m\n1;2\n");
    let dev = lake.path("dev").display().to_string();
    for (base, profile) in [
        ("json: base".to_owned(), format!("csv: '{dev}'")),
        ("csv: { path: base, delimiter: ';' }".to_owned(), format!("csv: '{dev}'")),
        (format!("csv: '{dev}'"), "csv: { delimiter: ';' }".to_owned()),
        ("path: base".to_owned(), format!("csv: '{dev}'")),
        ("kafka: { topic: t }, brokers: '127.0.0.1:1'".to_owned(), format!("csv: '{dev}'")),
        (format!("path: '{dev}', delimiter: ','"), "csv: { delimiter: ';' }".to_owned()),
    ] {
        lake.settings(&format!("entities: {{ raw.x: {{ {base} }} }}\nprofiles: {{ dev: {{ entities: {{ raw.x: {{ {profile} }} }} }} }}"));
        assert_eq!(rows(lake.pipeline().profile("dev").sql("select * from raw.x").await.unwrap()).await, "1,2", "{base}");
    }
});

case!(entries_add_up_and_a_pipe_here_is_of_the_user_s_package {
    #[entity(id = "raw.a", csv = "a")] struct RawA { n: i64 }
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "n\n-1\n1\n9\n");
    lake.settings("pipes: { here: { output: out.u, sql: select * from raw.a } }
interceptors:
  here:
    pre: [{ type: validate.range, column: n, min: 0, name: sane, on_fail: drop }]
    post:
      - { type: validate.range, column: n, max: 5, name: sane, on_fail: drop }
      - { type: add_columns, columns: { a: n + 1 } }
      - { type: add_columns, columns: { b: n + 2 } }
      - { type: add_lineage }
  out.*: { post: [{ type: add_lineage }] }");
    lake.run().await;
    let stored = lake.stored("out/u", "n, a, b, _out_lineage['package'], _out_lineage['version']").await;
    assert_eq!(stored, concat!("1,2,3,kindling-rs,", env!("CARGO_PKG_VERSION")));
});
