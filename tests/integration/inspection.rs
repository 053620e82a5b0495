//! The commands that show a pipeline, run from the real binaries.

use std::process::Stdio;

use serde_json::json;

use crate::cli::{example, run};
use crate::support::{Lake, assert_has, csv};

/// What `orders` prints, with `…` for each word that differs from run to run.
fn orders(lake: &Lake, args: &[&str]) -> String {
    let ran = run("orders", lake, args);
    assert_eq!(ran.code, 0, "{args:?}: {}", ran.err);
    let varies = |word: &str| {
        let is_time =
            word.trim_end_matches(':').strip_suffix('s').is_some_and(|seconds| seconds.parse::<f64>().is_ok());
        is_time
            || word.contains(':') && word.contains('Z')
            || word.matches('-').count() >= 2 && word.starts_with(char::is_numeric)
    };
    let out = ran.out.replace(&lake.path("").display().to_string(), "");
    let line = |line: &str| {
        line.split_whitespace().map(|word| if varies(word) { "…" } else { word }).collect::<Vec<_>>().join(" ")
    };
    out.lines().map(line).collect::<Vec<_>>().join("\n")
}

fn deliver(lake: &Lake, day: u32, rows: u32) -> String {
    let line = |n| format!("{},1,5,2024-03-01", day * 1000 + n);
    lake.put(&format!("in/{day}.csv"), csv("order_id,customer_id,amount,updated_at", 0..rows, line));
    format!("--source=raw.orders={}", lake.path("in").display())
}

#[test]
fn describe_tells_of_columns_rules_interceptors_and_the_last_run() {
    let lake = Lake::new("");
    assert_has(orders(&lake, &["describe", "spend"]), &["last run none yet", "raw.orders.amount"]);
    assert!(!lake.path("warehouse").exists());
    orders(&lake, &[]);
    assert_eq!(
        orders(&lake, &["describe", "silver.orders"]),
        "silver.orders (table)
The newest valid version of each order.

location warehouse/silver/orders
pipe clean_orders (merge, incremental on raw.orders)
inputs raw.orders
read by spend
key order_id
newest by updated_at
columns declared, and checked at compile time
version 0, with 57 rows
last run succeeded at … … in … 57 rows written

column type required from
order_id i64 yes raw.orders.order_id
customer_id i64 yes raw.orders.customer_id
amount Decimal<12, 2> yes raw.orders.amount
updated_at Timestamp yes raw.orders.updated_at
_silver_lineage record

rule on on_fail options
not_null(customer_id) raw.orders quarantine max_failed = 5%
range(amount) raw.orders quarantine max_failed = 5%

interceptor runs priority
input rules before the function 10
lineage after the function 90"
    );
    assert_eq!(
        run("orders", &lake, &["describe", "gold_spend", "--format", "json"]).json()["columns"][1],
        json!({ "name": "total", "type": "Decimal<22, 2>", "required": false, "from": ["silver.orders.amount"], "sources": ["raw.orders.amount"] })
    );
    let steps = run("quality", &lake, &["describe", "clean_customers", "--format", "json"]).json();
    let steps = steps["interceptors"].as_array().unwrap().iter().map(|step| step["name"].as_str().unwrap());
    assert_eq!(steps.collect::<Vec<_>>(), ["input rules", "Mask", "quality", "Mask", "audit"]);
}

#[test]
fn graph_draws_what_is_selected() {
    let lake = Lake::new("");
    let graph = |name, args: &[&str]| run(name, &lake, &[&["graph"], args].concat()).out;
    assert_eq!(
        graph("flights", &[]),
        "raw.airlines (csv)
└─ gold.carrier_delays (table, by carrier_delays)
raw.airports (csv)
└─ silver.flights (table, by clean_flights, for a rule)
   └─ gold.carrier_delays (see above)
raw.flights (csv)
└─ silver.flights (see above)
raw.planes (csv)
└─ silver.flights (see above, for a rule)
"
    );
    assert_eq!(
        graph("orders", &["+clean_orders", "--as", "mermaid"]),
        "flowchart LR\n  raw_orders[/\"raw.orders\"/]\n  silver_orders[\"silver.orders<br>clean_orders\"]\n  raw_orders --> silver_orders\n"
    );
    assert_eq!(
        graph("orders", &["silver.*+", "--as", "dot"]),
        r#"digraph pipeline {
  rankdir=LR;
  "silver.orders" [label="silver.orders\nclean_orders", shape=box];
  "gold.spend" [label="gold.spend\nspend", shape=box];
  "silver.orders" -> "gold.spend";
}
"#
    );
    assert_eq!(
        graph("orders", &["+silver_orders", "--format", "csv"]),
        "from,to,kind\nraw.orders,silver.orders,input\n"
    );
    lake.settings(r#"entities: { raw.orders: { name: "\"] <b>\\\e" } }"#);
    let settings = format!("--settings={}", lake.path("settings.yaml").display());
    assert_has(graph("orders", &[&settings, "--as", "mermaid"]), &["raw.orders<br>#34;#93; #60;b#62;#92;#27;\"/]"]);
    assert_has(graph("orders", &[&settings, "--as", "dot"]), &[r#"label="raw.orders\n\"] <b>\\ ", shape"#]);
}

#[test]
fn explain_prints_plans_and_runs_nothing() {
    let lake = Lake::new("");
    assert_eq!(
        orders(&lake, &["run", "--explain", "+spend"]).split("\n\n").nth(1).unwrap(),
        "spend -> gold.spend (replace)
Compute: sum(silver_orders.amount) AS total
Aggregate: groupBy=[[silver_orders.customer_id]], aggr=[[sum(silver_orders.amount)]]
TableScan: silver.orders projection=[customer_id, amount]"
    );
    assert_has(
        orders(&lake, &["--explain"]),
        &["(merge, of what is new in raw.orders)", "range(amount) or quarantine"],
    );
    assert!(!lake.path("warehouse").exists());
}

#[test]
fn history_shows_trends_and_what_is_unusual() {
    let lake = Lake::new("");
    assert_eq!(orders(&lake, &["history"]), "No run has been recorded in this warehouse.");
    for (day, rows) in [100, 104, 96, 100, 102, 30].into_iter().enumerate() {
        orders(&lake, &[&deliver(&lake, day as u32, rows)]);
    }
    assert_has(
        orders(&lake, &["history", "clean_orders", "--limit", "2"]),
        &[
            "started status time pipes failed written dropped quarantined run
… … succeeded … 1 0 30 0 0 …
… … succeeded … 1 0 102 0 0 …

pipe last failed runs time rows written rows removed
clean_orders succeeded 0 of 6 ",
            " … ██▇██▃ 30 ▁▁▁▁▁▁ 0.0%\n\nslowest median\nclean_orders …\n",
            "unusual: clean_orders wrote 30 rows, where 100 is usual",
        ],
    );
    let history = run("orders", &lake, &["history", "--format", "json"]).json();
    assert_eq!((&history["runs"][5]["rows_written"], &history["pipes"][1]["runs"]), (&json!(101), &json!(6)));

    let rows = |version| run("orders", &lake, &["show", "clean_orders", "--version", version, "--format", "csv"]);
    assert_eq!(rows("1").out.lines().count(), 205);
    assert_has(rows("6").err, &["no version 6; its latest is 5"]);
    assert_eq!(
        orders(&lake, &["show", "gold.spend", "--version", "0", "--limit", "1"]),
        "customer_id total\n1 500.00\n(1 row)"
    );
    assert_eq!(
        orders(&lake, &["maintain", "silver.*", "--format", "csv"]),
        "table,files_compacted,files_deleted,bytes_deleted\nwarehouse/silver/orders,6,0,0"
    );
    assert_has(orders(&lake, &["maintain"]), &["warehouse/kindling/runs 6 0 0"]);
}

#[test]
fn the_other_commands_take_a_selection_too() {
    let lake = Lake::new("");
    assert_eq!(
        orders(&lake, &["check", "+spend"]),
        "pipe output status\nclean_orders silver.orders succeeded\nspend gold.spend succeeded\n\nNo mistakes found."
    );
    assert_has(
        orders(&lake, &["run", "clean_orders"]),
        &["dropped quarantined time\nclean_orders silver.orders succeeded 57 0 2 …\n\n"],
    );
    assert_eq!(orders(&lake, &["validate", "silver.*"]), "Validation succeeded: 0 of 0 checks passed.");
    assert_eq!(
        orders(&lake, &["list", "gold.*"]),
        "id kind location pipe inputs write description\ngold.spend table warehouse/gold/spend spend silver.orders replace What each customer has spent."
    );
    assert_eq!(orders(&lake, &["quarantine", "list", "spend"]), "(none)");

    let out = lake.path("pages/orders.html");
    assert_eq!(orders(&lake, &["report", "clean_orders", "--out", out.to_str().unwrap()]), "pages/orders.html");
    let page = std::fs::read_to_string(out).unwrap();
    assert_has(&page, &["<svg id=\"graph\"", "raw.orders.amount", "-18.50", "1 of 60 rows failed; quarantined"]);
    assert!(!page.contains("gold.spend") && !page.contains("://"));
}

#[test]
fn help_has_examples_and_shells_get_completions() {
    let lake = Lake::new("");
    let help = orders(&lake, &["--help"]);
    let commands =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).filter_map(|line| line.split(' ').next());
    let commands: Vec<_> = commands.take_while(|command| *command != "help").collect();
    assert!(commands.len() > 10);
    for command in commands {
        assert_has(orders(&lake, &[command, "--help"]), &[&format!("Examples:\norders {command}")]);
    }
    assert_has(orders(&lake, &["completions", "bash"]), &["complete -F _orders", "--full-refresh"]);
    assert_has(orders(&lake, &["completions", "zsh"]), &["#compdef orders"]);
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let lake = Lake::new("");
    for args in
        [&["run"][..], &["show", "raw.orders", "--format", "csv"], &["graph"], &["history"], &["completions", "fish"]]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let done = example("orders", &lake).args(args).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        let told = String::from_utf8(done.stderr).unwrap();
        assert!(done.status.success() && !told.contains("error") && !told.contains("panic"), "{args:?}: {told}");
    }
}

#[test]
fn control_characters_and_secrets_are_not_printed() {
    let lake = Lake::new("");
    lake.put("in/\u{1b}]0;x\u{7}.csv", "id,name,email,country,signed_up\n1,\u{1b}[2J\u{9b}\u{202e},,FR,\u{1b}[31m\n");
    let source = format!("--source=raw.customers={}", lake.path("in").display());
    for args in [
        &["run", "--verbose"][..],
        &["history"],
        &["describe", "clean_customers"],
        &["sql", "select chr(27) || chr(155)"],
    ] {
        let ran = run("quality", &lake, &[args, &[&source]].concat());
        let all = ran.out + &ran.err;
        assert!(!all.contains(|c: char| c.is_control() && c != '\n' || c == '\u{202e}'), "{args:?}: {all:?}");
    }
    let ran = run("quality", &lake, &["--source", "raw.customers=ftp://me:hunter2@127.0.0.1/x", "list"]);
    assert_has(ran.out, &["ftp://***@127.0.0.1/x"]);
}

#[test]
fn json_has_values_and_no_prose() {
    let lake = Lake::new("");
    lake.settings("entities: { gold.spend: { name: Spend, validate: { type: validate.not_null, columns: [total], max_failed: 1000 } } }");
    let settings = lake.path("settings.yaml").display().to_string();
    let ask =
        |args: &[&str]| run("orders", &lake, &[args, &["--format", "json", "--settings", &settings]].concat()).json();
    let rule = json!({ "name": "not_null(total)", "entity": "gold.spend", "on_fail": "fail", "max_failed": 1000, "when": null, "sample": null, "at": null, "constraint": false });
    let spend = ask(&["describe", "gold.spend"]);
    assert_eq!((&spend["name"], &spend["rules"]), (&json!("Spend"), &json!([rule])));
    assert_eq!(ask(&["describe", "silver.orders"])["rules"][0]["max_failed"], "5%");
    let passed = json!({ "name": "not_null(total)", "entity": "gold.spend", "status": "passed", "rows_failed": 0, "message": null, "samples": [] });
    let mut check = ask(&["run"])["pipes"][1]["checks"][0].take();
    check.as_object_mut().unwrap().remove("rows_checked");
    assert_eq!(check, passed);
    assert_eq!(ask(&["history"])["pipes"][0]["rows_written"], json!([57]));
    for command in [&["check", "none"][..], &["validate", "none"], &["quarantine", "replay", "none"]] {
        assert_has(&ask(command)["message"], &["`none`"]);
    }
}
