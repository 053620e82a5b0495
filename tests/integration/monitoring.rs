//! The history, and what the settings switch on for monitoring.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::{Lake, case};

fn json_lines(lake: &Lake, file: &str) -> Vec<Value> {
    std::fs::read_to_string(lake.path(file)).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A server on loopback that answers each request with `status`, and hands over its head and body.
fn server(status: &'static str) -> (String, std::sync::mpsc::Receiver<(String, Value)>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (sender, requests) = std::sync::mpsc::channel();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let mut stream = BufReader::new(stream.unwrap());
            let head: Vec<_> =
                stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            let mut body = vec![0; length.unwrap()];
            stream.read_exact(&mut body).unwrap();
            sender.send((head.join("\n"), serde_json::from_slice(&body).unwrap())).unwrap();
            write!(stream.get_mut(), "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n").unwrap();
        }
    });
    (address, requests)
}

mod shop {
    use kindling::prelude::*;

    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "silver.a")]
    struct SilverA;
    #[entity(id = "gold.total")]
    struct GoldTotal;

    #[pipe(output = SilverA)]
    #[validate(range(n, min = 0), on_fail = quarantine, max_failed = 1, name = "n is \"fine\"\\\n")]
    fn clean(raw_a: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        match cx.param_or("db_password", String::new())? {
            password if password.starts_with("wrong") => {
                Err(format!("denied for {password} at pg://me:pw@db/x?key=k1").into())
            }
            _ => Ok(raw_a),
        }
    }

    #[pipe(output = GoldTotal)]
    fn total(silver_a: DataFrame) -> Result<DataFrame> {
        sql!("select sum(n) as total from {silver_a}")
    }
}

fn shop() -> Lake {
    let lake = Lake::new(concat!(module_path!(), "::shop"));
    lake.put("a/1.csv", "n\n1\n-2\n");
    lake
}

case!(each_run_is_one_commit_of_history_whatever_its_end {} async |_lake| {
    let lake = shop();
    assert_eq!(lake.query("select count(*) from kindling.runs").await, "0");
    lake.run().await;
    lake.run().await;
    lake.put("a/2.csv", "n\n-3\n");
    let failed = lake.try_run(Run::all()).await;
    lake.try_run(Run::all().no_write()).await;
    lake.pipeline().validate(Run::all()).await.unwrap();

    assert_eq!((lake.version("kindling/runs").await, lake.version("kindling/checks").await), (Some(2), Some(1)));
    assert_eq!(
        lake.stored("kindling/runs", "pipe, status, run_status, rows_written, rows_quarantined, version").await,
        "clean,failed,failed,0,0,- clean,succeeded,succeeded,1,1,0 clean,unchanged,succeeded,0,0,- \
         total,skipped,failed,0,0,- total,succeeded,succeeded,1,0,0 total,unchanged,succeeded,0,0,-"
    );
    let query = format!("select c.status, rows_failed, rows_checked from kindling.checks c join kindling_runs using (run_id, pipe) where c.run_id = '{}'", failed.run_id);
    assert_eq!(lake.query(&query).await, "failed,2,3");
    assert_eq!(lake.query("select n from quarantine.silver_a.raw_a").await, "-2");
});

case!(runs_at_once_all_reach_a_history_that_stays_compact {} async |_lake| {
    let lake = shop();
    lake.run().await;
    for _ in 0..10 {
        let reports = futures::future::join_all((0..4).map(|_| tokio::spawn(lake.pipeline().run(Run::select("total"))))).await;
        reports.into_iter().for_each(|report| assert_eq!(report.unwrap().unwrap().warnings, [""; 0]));
    }
    assert_eq!(lake.stored("kindling/runs", "count(distinct run_id), count(*)").await, "41,42");
    assert!(lake.table("kindling/runs").await.get_file_uris().unwrap().count() < 32);
});

case!(what_cannot_be_recorded_is_only_a_warning {} async |_lake| {
    let lake = shop();
    let (address, requests) = server("500 Broken");
    lake.put("warehouse/kindling", "in the way");
    let blocked = lake.path("warehouse/kindling/file").display().to_string();
    lake.settings(&format!("monitoring: {{ prometheus: '{blocked}', audit_log: '{blocked}', openlineage: {{ url: 'http://{address}' }} }}"));
    assert_has(lake.run().await.warnings.join("\n"), &["write the history", "write the metrics", "write the audit log", "500"]);
    assert_eq!(requests.try_iter().count(), 1);
    assert_eq!(lake.query("select * from gold.total").await, "1");
});

case!(metrics_keep_what_a_run_does_not_renew {} async |_lake| {
    let lake = shop();
    lake.settings(&format!("monitoring: {{ prometheus: '{}' }}", lake.path("metrics/kindling.prom").display()));
    lake.run().await;
    lake.put("a/2.csv", "n\n-3\n");
    lake.try_run(Run::select("clean")).await;
    assert_has(std::fs::read_to_string(lake.path("metrics/kindling.prom")).unwrap(), &[
        "# TYPE kindling_run_succeeded gauge\nkindling_run_succeeded{pipeline=\"kindling\"} 0\n",
        "kindling_pipe_status{pipe=\"clean\",status=\"failed\",pipeline=\"kindling\"} 1\n",
        "kindling_pipe_status{pipe=\"clean\",status=\"succeeded\",pipeline=\"kindling\"} 0\n",
        "kindling_pipe_last_success_timestamp_seconds{pipe=\"clean\",pipeline=\"kindling\"} 1",
        "kindling_pipe_rows{pipe=\"total\",fate=\"written\",pipeline=\"kindling\"} 1\n",
        r#"kindling_check_rows_failed{pipe="clean",entity="raw.a",check="n is \"fine\"\\\n",pipeline="kindling"} 2"#,
    ]);
    assert_eq!(lake.files("metrics"), ["kindling.prom"]);
});

case!(the_audit_log_has_every_signal {} async |_lake| {
    let lake = shop();
    lake.settings(&format!("monitoring: {{ audit_log: '{}' }}", lake.path("audit.jsonl").display()));
    let report = lake.try_run(Run::select("clean")).await;
    let lines = json_lines(&lake, "audit.jsonl");
    let signals: Vec<_> = lines.iter().map(|line| line["signal"].as_str().unwrap()).collect();
    assert_eq!(signals.join(" "), "PlanGenerated BeforeRun BeforePipe PreTransform PostTransform ValidationFailed AfterPipe AfterRun");
    assert!(lines.iter().all(|line| line["run_id"] == report.run_id && line["timestamp"].is_string()));
    assert_eq!((&lines[5]["pipe"], &lines[5]["rows_failed"]), (&json!("clean"), &json!(1)));
});

case!(openlineage_events_reach_a_file_and_a_server {} async |_lake| {
    let lake = shop();
    let (address, requests) = server("200 OK");
    let file = lake.path("events.jsonl");
    lake.settings(&format!("monitoring:\n  openlineage: {{ file: '{}', url: 'http://{address}', api_key: opensesame, job: shop }}", file.display()));
    assert_eq!(lake.run().await.warnings, [""; 0]);
    let (heads, events): (Vec<_>, Vec<_>) = requests.try_iter().unzip();
    assert_eq!(events, json_lines(&lake, "events.jsonl"));
    assert_has(&heads[0], &["POST /api/v1/lineage", "authorization: Bearer opensesame"]);
    let order: Vec<_> = events.iter().map(|event| format!("{}:{}", event["eventType"], event["job"]["name"]).replace('"', "")).collect();
    assert_eq!(order.join(" "), "START:shop START:shop.clean COMPLETE:shop.clean START:shop.total COMPLETE:shop.total COMPLETE:shop");
    assert_eq!(events[1]["run"]["runId"], events[2]["run"]["runId"]);
    assert_eq!(events[2]["inputs"][0]["inputFacets"]["dataQualityAssertions"]["assertions"][0]["success"], false);
    let facets = &events[4]["outputs"][0]["facets"];
    assert_eq!(facets["schema"]["fields"], json!([{ "name": "total", "type": "i64" }]));
    assert_eq!(
        facets["columnLineage"]["fields"]["total"]["inputFields"],
        json!([{ "namespace": "file", "name": lake.path("warehouse/silver/a"), "field": "n" }])
    );
});

case!(no_secret_is_written_anywhere {} async |_lake| {
    let lake = shop();
    let (address, _requests) = server("401 Unauthorized");
    let out = lake.path("out").display().to_string();
    let settings = |password: &str| lake.settings(&format!(
        "params: {{ db_password: {password} }}\nmonitoring:\n  audit_log: '{out}/audit'\n  \
         openlineage: {{ file: '{out}/events', url: 'http://me:in-the-url@{address}/x?sig=in-the-query' }}"
    ));
    settings("right-horse");
    let mut told = format!("{:?}", lake.run().await);
    settings("wrong-horse");
    let failed = lake.try_run(Run::all()).await;
    assert_eq!(failure(&failed), "denied for *** at pg://***@db/x?***");
    told += &format!("{failed:?} {}", lake.query("select * from kindling.runs").await);
    for file in lake.files("").iter().filter(|file| *file != "settings.yaml") {
        told += &String::from_utf8_lossy(&std::fs::read(lake.path(file)).unwrap());
    }
    assert_has(&told, &["401"]);
    for secret in ["-horse", "in-the-url", "in-the-query", "me:pw"] {
        assert!(!told.contains(secret), "{secret}");
    }
});
