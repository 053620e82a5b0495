//! The real binaries of the examples.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::{Lake, assert_has, checkout};

/// `cargo test` builds the examples beside this binary, unless it is told to build only this one.
pub fn example(name: &str, lake: &Lake) -> Command {
    let tests = std::env::current_exe().unwrap();
    let path: PathBuf =
        tests.ancestors().nth(2).unwrap().join("examples").join(name).with_extension(std::env::consts::EXE_EXTENSION);
    assert!(path.exists(), "run `cargo build --examples` first");
    let mut command = Command::new(path);
    command.current_dir(checkout()).arg("--warehouse").arg(lake.path("warehouse")).stdin(Stdio::null());
    command
}

pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {}{}", self.out, self.err))
    }
}

pub fn run(name: &str, lake: &Lake, args: &[&str]) -> Ran {
    let done = example(name, lake).args(args).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: done.status.code().unwrap(), out: text(done.stdout), err: text(done.stderr) }
}

#[test]
fn orders_runs_and_can_be_looked_at() {
    let lake = Lake::new("");
    let orders = |args: &[&str]| run("orders", &lake, args);
    assert_has(orders(&["show", "gold.spend"]).err, &["has not been written yet", "run its pipe"]);
    assert_has(orders(&["check"]).out, &["No mistakes found"]);
    assert_has(orders(&["--no-write"]).out, &["57", "Nothing was written"]);
    assert!(!lake.path("warehouse").exists());

    let first = orders(&[]);
    assert_eq!(first.code, 0, "{}", first.err);
    assert_has(
        &first.out,
        &[
            "clean_orders",
            "57",
            "range(amount) on raw.orders: 1 of 60 rows failed; quarantined",
            "quarantine/silver_orders/raw_orders",
        ],
    );
    assert_has(&first.err, &["clean_orders: started"]);

    let query = "select count(*) as n, min(order_id) as first from silver.orders join gold_spend using (customer_id)";
    assert_eq!(orders(&["sql", query, "--format", "json"]).json(), json!([{ "n": 57, "first": 1001 }]));
    assert_eq!(orders(&["sql", query, "--format", "csv"]).out, "n,first\n57,1001\n");
    assert_eq!(orders(&["sql", query]).out, " n  first\n57   1001\n(1 row)\n");
    assert_eq!(orders(&["show", "silver_orders", "--format", "json"]).json().as_array().unwrap().len(), 57);
    assert_eq!(orders(&["show", "silver_orders", "--format", "csv"]).out.lines().count(), 58);
    assert_has(orders(&["show", "raw.orders"]).out, &["order_id", "the first 40 rows"]);
    assert_eq!(orders(&["list", "--format", "json"]).json()[2]["inputs"], json!(["raw.orders"]));
    assert_eq!(orders(&["quarantine", "list", "--format", "json"]).json()[0]["open_rows"], 2);
    assert_has(orders(&["quarantine", "show", "clean_orders"]).out, &["1012", "[not_null(customer_id)]", "-18.50"]);
    assert_has(orders(&["quarantine", "replay", "silver.orders"]).out, &["clean_orders", "succeeded"]);

    let next = orders(&["run", "--format", "json", "--source", "raw.orders=examples/orders/next_day"]).json();
    let pipe = &next["pipes"][0];
    assert_eq!(
        (&next["status"], &pipe["id"], &pipe["output"], &pipe["message"]),
        (&json!("succeeded"), &json!("clean_orders"), &json!("silver.orders"), &Value::Null)
    );
    assert_eq!(
        (&pipe["rows_written"], &pipe["rows_dropped"], &pipe["rows_quarantined"]),
        (&json!(21), &json!(0), &json!(1))
    );
    assert_eq!(
        pipe["checks"][0],
        json!({ "name": "not_null(customer_id)", "entity": "raw.orders", "status": "passed", "rows_checked": 22, "rows_failed": 0, "message": null, "samples": [] })
    );
    assert_eq!(
        orders(&["sql", "select amount from silver_orders where order_id = 1003", "--format", "csv"]).out,
        "amount\n10.00\n"
    );
    assert_eq!(orders(&["--format", "json"]).json()["pipes"][1]["status"], "unchanged");
    assert_has(orders(&["maintain", "--dry-run"]).out, &["silver/orders", "files_compacted"]);
}

#[test]
fn the_exit_status_tells_a_failure_from_wrong_usage() {
    let lake = Lake::new("");
    lake.put("bad.csv", "order_id,customer_id,amount,updated_at\n1,1,\u{1b}[31mlots,2024-01-01\n");
    let source = format!("raw.orders={}", lake.path("bad.csv").display());
    let failed = run("orders", &lake, &["run", "--format", "json", "--source", &source]);
    assert_eq!(
        (failed.code, &failed.json()["status"], &failed.json()["pipes"][1]["status"]),
        (1, &json!("failed"), &json!("skipped"))
    );
    assert_has(&failed.err, &["clean_orders", "raw.orders", "bad.csv, line 2", "`amount`", "lots"]);
    assert!(!failed.err.contains('\u{1b}'));

    for (args, hint) in [
        (&["run", "--ful-refresh"][..], "--full-refresh"),
        (&["run", "spnd"], "did you mean `spend`"),
        (&["--jobs", "0"], "at least 1"),
        (&["--source", "raw.order=x"], "did you mean `raw.orders`"),
        (&["--settings", "nowhere.yaml"], "nowhere.yaml"),
        (&["--memory-limit", "lots"], "2GiB"),
        (&["show", "gold.spent"], "did you mean `gold.spend`"),
        (&["describe", "clean_order"], "did you mean `clean_orders`"),
        (&["graph", "+gold.spent"], "did you mean `gold.spend`"),
        (&["history", "tag:team=shop"], "unknown tag"),
        (&["histroy"], "history"),
        (&["show", "raw.orders", "--version", "0"], "no versions"),
        (&["sql", "select * from kindling.run"], "did you mean `kindling.runs`"),
        (&["sql", "create table t as select 1"], "only queries"),
        (&["sql", "explain analyze delete from gold.spend"], "only queries"),
        (&["sql", "selec 1"], "selec"),
        (&["sql", "copy (select 1) to 'stolen.csv'"], "only queries"),
        (&["quarantine", "replay", "spend"], "nothing to replay"),
    ] {
        let ran = run("orders", &lake, args);
        assert_eq!(ran.code, 2, "{args:?}: {}", ran.err);
        assert_has(ran.err, &[hint]);
    }
    assert_eq!(run("orders", &lake, &["run", "spnd", "--format", "json"]).json()["status"], "failed");
}

#[test]
fn quality_shows_its_rule_its_interceptor_and_its_listener() {
    let lake = Lake::new("");
    let strict = run("quality", &lake, &["--param", "min_countries=9"]);
    assert_eq!(strict.code, 1);
    assert_has(strict.err, &["custom(sells_abroad)", "only 4 countries"]);

    assert_has(run("quality", &lake, &[]).err, &["nulls in each column", "\"email\": 1"]);
    let query = "select id, length(email) as hash, _is_valid from silver_customers where id in (3, 5)";
    assert_eq!(run("quality", &lake, &["sql", query, "--format", "csv"]).out, "id,hash,_is_valid\n3,64,false\n");
    assert_eq!(run("quality", &lake, &["validate"]).code, 0);
}

#[test]
fn a_console_keeps_out_of_json() {
    let lake = Lake::new(module_path!());
    lake.settings(
        "{ entities: { out.seen: { console: true } }, pipes: { see: { output: out.seen, sql: select 7 as n } } }",
    );
    let ran = run(
        "orders",
        &lake,
        &["run", "see", "--format=json", "--settings", lake.path("settings.yaml").to_str().unwrap()],
    );
    assert_eq!(ran.json()["status"], "succeeded");
    assert_has(ran.err, &["out.seen: 1 row"]);
}

/// If the feature is on after all, nothing listens at that port.
#[test]
fn a_feature_that_is_off_is_named() {
    let lake = Lake::new(module_path!());
    let ran = run("orders", &lake, &["run", "--cluster", "df://127.0.0.1:1"]);
    assert_has(ran.err, &[if cfg!(feature = "cluster") { "cannot reach" } else { "features = [\"cluster\"]" }]);
    if !cfg!(feature = "s3") {
        assert_has(
            run("orders", &lake, &["run", "--source", "raw.orders=s3://lake/orders"]).err,
            &["features = [\"s3\"]"],
        );
        lake.settings("profiles: { prod: { storage: { region: eu-west-1 } } }");
        let settings = lake.path("settings.yaml");
        let list = ["list", "--settings", settings.to_str().unwrap(), "--profile", "prod"];
        assert_has(run("orders", &lake, &list[..3]).out, &["silver.orders"]);
        assert_has(run("orders", &lake, &list).err, &["line 2", "features = [\"s3\"]"]);
    }
}

/// Every command and flag is a promise. `UPDATE_SURFACE=1` writes the listing again.
#[test]
fn the_help_is_as_listed() {
    let lake = Lake::new(module_path!());
    let mut listing = String::new();
    let mut commands = vec![String::new()];
    while let Some(command) = commands.pop() {
        let help = run("orders", &lake, &command.split_whitespace().chain(["--help"]).collect::<Vec<_>>()).out;
        let inner = help.split("\n\n").filter_map(|section| section.strip_prefix("Commands:\n")).flat_map(str::lines);
        let inner: Vec<_> =
            inner.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help").collect();
        commands.extend(inner.iter().rev().map(|name| format!("{command} {name}")));
        listing += &format!("$ orders{command} --help\n{help}\n");
    }
    let file = checkout().join("tests/surface/help.txt");
    if std::env::var_os("UPDATE_SURFACE").is_some() {
        std::fs::write(&file, &listing).unwrap();
    }
    assert!(
        std::fs::read_to_string(file).unwrap() == listing,
        "the help has changed; run this with UPDATE_SURFACE=1, and read the diff"
    );
}

#[test]
fn describe_says_which_columns_the_compiler_checks() {
    let lake = Lake::new("");
    let checked = |example, entity| run(example, &lake, &["describe", entity]).out;
    assert_has(checked("orders", "raw.orders"), &["declared, and checked at compile time"]);
    assert_has(checked("orders", "gold.spend"), &["inferred, and checked at compile time"]);
    assert_has(checked("quality", "silver.customers"), &["not checked", "return a `query!`"]);
}
