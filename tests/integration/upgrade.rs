//! Stored fingerprints keep their meaning from one release to the next.

use kindling::prelude::*;

use crate::support::*;

fn released_warehouse() -> Lake {
    let lake = Lake::new("");
    let fixture = checkout().join("tests/fixtures/format-1-plain");
    for file in files(&fixture) {
        lake.put(&file, std::fs::read(fixture.join(&file)).unwrap());
    }
    lake
}

/// Runs the `kindling` program, and gives the pipes that did not end as `unchanged`.
fn pipes_with_work(lake: &Lake) -> String {
    let mut program = std::process::Command::new(env!("CARGO_BIN_EXE_kindling"));
    let output = program.args(["run", "--format", "json"]).current_dir(lake.path("")).output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(output.status.success(), "{report:#}");
    let pipes = report["pipes"].as_array().unwrap().iter().filter(|pipe| pipe["status"] != "unchanged");
    let mut ids: Vec<_> = pipes.map(|pipe| pipe["id"].as_str().unwrap()).collect();
    ids.sort();
    ids.join(" ")
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_run_after_an_upgrade_writes_no_row_again() {
    let lake = released_warehouse();
    let data_files =
        || lake.files("warehouse").into_iter().filter(|file| file.ends_with(".parquet")).collect::<Vec<_>>();
    let before = data_files();
    assert_eq!(pipes_with_work(&lake), "");
    assert_eq!(data_files(), before);

    // The new fingerprints are stored, so the next run computes and commits nothing.
    let after_first_run = lake.files("warehouse");
    assert_eq!(pipes_with_work(&lake), "");
    assert_eq!(lake.files("warehouse"), after_first_run);
    assert_eq!(lake.stored("out/log", "n").await, "18");
    assert_eq!(lake.stored("out/constant", "n").await, "1");
    assert_eq!(lake.version("out/printed").await, Some(0));

    lake.put("a/2.csv", "id,team,amount\n4,blue,2.00\n");
    assert_eq!(pipes_with_work(&lake), "base gross log merged printed replaced sums versions");
    assert_eq!(lake.stored("out/base", "id").await, "1 2 3 4");
    assert_eq!(lake.stored("out/log", "n").await, "18 32");
    // These columns keep the floats and the short decimals that the first release gave them.
    assert_eq!(lake.stored("out/gross", "*").await.split(' ').next_back(), Some("4,2.3,1.0,0.5,0.500000"));
    assert_eq!(lake.stored("out/sums", "*").await, "blue,7,22.00,11.000000 red,3,5.20,2.600000");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_that_comes_with_an_upgrade_is_not_missed() {
    let lake = released_warehouse();
    let settings = std::fs::read_to_string(lake.path("settings.yaml")).unwrap();
    lake.put("settings.yaml", settings.replace("select team, count(*) as n", "select team, count(*) * 10 as n"));
    assert_eq!(pipes_with_work(&lake), "log replaced");
    assert_eq!(lake.stored("out/replaced", "team, n").await, "blue,10 red,20");
}

// If this fails, an unchanged pipe has another digest. Raise `VERSION` in `plan/fingerprint/encoding.rs`, and pin the new one.
case!(digests_are_pinned {
    #[entity(id = "raw.a", csv(path = "a", delimiter = ",", null = "-"), on_malformed = quarantine)]
    #[validate(not_null = id, on_fail = drop)]
    struct RawA { id: i64, code: Option<String>, day: Option<Date>, price: Option<Decimal<10, 2>> }
    #[entity(id = "out.t", merge_columns = id, properties("delta.checkpointInterval" = "20"))]
    #[validate(unique = id, min_rows = 1, max_rows = 9, has_columns = [id])]
    struct OutT;

    #[pipe(output = OutT, write = merge)]
    #[validate(range(price, gt = 0, max = 9.5), one_of(code, ["a"]), matches(code, "^a"), length(code, min = 1), on_fail = tag)]
    #[validate(references(id, RawA::id), expect = "id > 0", when = "code = 'a'", on_fail = warn, max_failed = "5%", name = "known")]
    #[validate(fresh(day, within = "36000d"), schema_matches = RawA, sql = "select count(*) > 0 from raw.a")]
    #[post_transform(add_columns(one = "1"))]
    fn copy(raw_a: DataFrame) -> Result<DataFrame> { sql!("select id, upper(code) as code from {raw_a} where id < 9") }
} async |lake| {
    lake.put("a/1.csv", "id,code,day,price\n1,a,2024-01-01,2.50\n");
    lake.run().await;
    let manifest = std::fs::read(lake.path("warehouse/out/t/_kindling/00000000000000000001.json")).unwrap();
    let manifest: serde_json::Value = serde_json::from_slice(&manifest).unwrap();
    assert!(manifest["fingerprint"]["encoding"].as_str().unwrap().starts_with("1, DataFusion "));
    assert_eq!(manifest["fingerprint"]["code"], "c8de3239cea9da8a096a0c343235d565");
});
