//! Streams, on sources and sinks in memory.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use kindling::testing::{MemorySink, MemorySource};
use kindling::{PipeHealth, StreamHandle};

use crate::support::{Lake, case};

const LONG: Duration = Duration::from_secs(3600);

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), wait).await.unwrap_or_else(|_| panic!("never: {what}"));
}

fn health(stream: &StreamHandle, pipe: &str) -> PipeHealth {
    stream.status().into_iter().find(|health| health.pipe == pipe).unwrap()
}

fn fed(lake: &Lake, source: &MemorySource) -> kindling::Pipeline {
    lake.pipeline().read_from("raw.m", source.clone())
}

case!(messages_are_decoded_judged_and_taken_in_bounded_batches {
    #[entity(id = "raw.m", rate(max_rows_per_batch = 3), on_malformed = quarantine)]
    struct RawM { n: i64, day: Option<Date>, #[column(meta = offset)] at: i64, #[column(meta = topic)] topic: String }
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT, incremental)]
    #[validate(range(n, min = 0), on_fail = quarantine)]
    fn take(raw_m: DataFrame) -> DataFrame { raw_m }
} async |lake| {
    let source = MemorySource::default();
    source.send([&br#"{"n": 1, "at": 9}"#[..], b"{\"n\": -1}", b"nonsense", b"{}", b"\xff{", br#"{"n": 2, "day": "03/04/2024"}"#, br#"{"N": "3"}"#]);
    let once = fed(&lake, &source).stream(Run::all(), Trigger::Once).await.unwrap().wait().await.unwrap();
    assert_eq!(counts(&once, "take"), (1, 0, 2));
    let rest = succeeded(fed(&lake, &source).run(Run::all()).await.unwrap());
    assert_eq!((counts(&rest, "take"), checks(&rest)), ((1, 0, 3), vec!["malformed warning 3/4".into(), "range(n) passed 0/2".into()]));
    assert_eq!((lake.stored("out/t", "n, at, topic").await.as_str(), lake.version("out/t").await), ("1,0,memory 3,6,memory", Some(2)));
    assert_eq!(
        lake.open_rows("take", &["_line", "_raw"]).await,
        r#"-,- 2,nonsense 3,{} 4,\xff{ 5,{"n": 2, "day": "03/04/2024"}"#
    );
    assert_eq!(statuses(&fed(&lake, &source).run(Run::all()).await.unwrap()), "take:unchanged");
    assert_has(failure(&lake.try_run(Run::all().full_refresh()).await), &["cannot be rebuilt"]);
    assert_has(lake.failure().await, &["in another way"]);
});

case!(a_commit_wakes_the_pipes_downstream_and_a_failure_stops_only_its_own {
    #[entity(id = "raw.m", rate)] struct RawM { k: String, n: i64 }
    #[entity(id = "out.all")] struct OutAll;
    #[entity(id = "out.sums", merge_columns = k)] struct OutSums;
    #[entity(id = "out.total")] struct OutTotal;
    #[entity(id = "out.strict")] struct OutStrict;
    #[pipe(output = OutAll, incremental, trigger = "continuous")]
    fn all(raw_m: DataFrame) -> DataFrame { raw_m }
    #[pipe(output = OutSums, incremental)]
    fn sums(out_all: DataFrame) -> Result<DataFrame> { sql!("select k, sum(n) as n from {out_all} group by k") }
    #[pipe(output = OutTotal)]
    fn total(out_sums: DataFrame) -> Result<DataFrame> { sql!("select sum(n) as n from {out_sums}") }
    #[pipe(output = OutStrict, incremental, trigger = "continuous")]
    #[validate(range(n, max = 5))]
    fn strict(raw_m: DataFrame) -> DataFrame { raw_m }
} async |lake| {
    let source = MemorySource::default();
    let stream = fed(&lake, &source).stream(Run::all().jobs(1), Trigger::Every(LONG)).await.unwrap();
    assert_has(fed(&lake, &source).stream(Run::select("sums"), Trigger::Once).await.unwrap_err(), &["another stream is writing `out.sums`"]);
    for (message, total) in [(r#"{"k":"a","n":1}"#, "1"), (r#"{"k":"b","n":9}"#, "10"), (r#"{"k":"a","n":2}"#, "12")] {
        source.send([message]);
        eventually(total, async || lake.pipeline().sql("select n from out.total").await.is_ok() && lake.query("select n from out.total").await == total).await;
    }
    eventually("strict fails", async || health(&stream, "strict").state == StreamState::Failed).await;
    assert_has(health(&stream, "strict").last_error.unwrap(), &["range(n)"]);
    let all = health(&stream, "all");
    assert_eq!((all.state, all.rows_written, all.lag), (StreamState::Active, 3, Some(0)));

    let report = stream.stop(LONG).await.unwrap();
    assert_eq!(statuses(&report), "all:succeeded strict:failed sums:succeeded total:succeeded");
    assert_eq!(lake.stored("out/sums", "k, n").await, "a,3 b,9");
    assert_eq!(lake.stored("kindling/runs", "sum(rows_written) filter (where pipe = 'all'), count(distinct run_id)").await, "3,1");
    let again = fed(&lake, &source).stream(Run::select("all+"), Trigger::AvailableNow).await.unwrap().wait().await.unwrap();
    assert_eq!(statuses(&again), "all:unchanged sums:unchanged total:unchanged");
    for interval in [Duration::ZERO, Duration::from_secs(366 * 86_400)] {
        assert_has(lake.pipeline().stream(Run::all(), Trigger::Every(interval)).await.unwrap_err(), &["at most 365 days"]);
    }
});

case!(windows_are_written_once_and_late_rows_are_kept_aside {
    #[entity(id = "raw.m", rate)] struct RawM { at: Option<Timestamp>, n: i64 }
    #[entity(id = "out.closed")] struct OutClosed;
    #[entity(id = "out.running", merge_columns = w)] struct OutRunning;
    #[entity(id = "out.plain")] struct OutPlain;
    #[pipe(output = OutClosed, incremental, watermark(at, delay = "5m"))]
    #[validate(range(n, min = 0), on_fail = drop)]
    fn closed(raw_m: DataFrame) -> Result<DataFrame> {
        sql!("select w, sum(n) as n from (select date_bin(interval '10 minutes', at) as w, n from {raw_m}) group by w")
    }
    #[pipe(output = OutRunning, incremental, watermark(at, delay = "5m"))]
    #[validate(range(n, min = 0), on_fail = drop)]
    fn running(raw_m: DataFrame) -> Result<DataFrame> {
        sql!("select date_bin(interval '10 minutes', at) as w, sum(n) as n from {raw_m} group by 1")
    }
    #[pipe(output = OutPlain, incremental, watermark(at, delay = "5m"))]
    #[validate(range(n, min = 0), on_fail = drop)]
    fn plain(raw_m: DataFrame) -> DataFrame { raw_m }
} async |lake| {
    let source = MemorySource::default();
    let mut random = fastrand::Rng::with_seed(8);
    // The model: the newest minute that has passed, the sum of each window, and the sum of the late rows.
    let mut newest = None::<i64>;
    let mut sums = std::collections::BTreeMap::new();
    let mut late = 0;
    for batch in 0..20 {
        let watermark = newest.map(|newest| newest - 5);
        for _ in 0..4 {
            // A row that a rule drops must not move the watermark.
            let (minute, n) = if random.u8(..8) == 0 { (900, -1) } else { (20 + batch * 2 + random.i64(-9..4), random.i64(1..99)) };
            source.send([format!(r#"{{"at": "2024-03-01 {:02}:{:02}:00", "n": {n}}}"#, minute / 60, minute % 60)]);
            if n > 0 && Some(minute) < watermark {
                late += n;
            } else if n > 0 {
                *sums.entry(minute / 10 * 10).or_insert(0) += n;
                newest = newest.max(Some(minute));
            }
        }
        let report = succeeded(fed(&lake, &source).run(Run::all()).await.unwrap());
        assert!(report.pipes.iter().all(|pipe| pipe.warnings.is_empty()), "{report:?}");
    }
    let model = |before: i64| sums.iter().filter(|(start, _)| **start + 10 <= before).map(|(start, n)| format!("{start},{n}")).collect::<Vec<_>>().join(" ");
    let columns = "cast(date_part('hour', w) * 60 + date_part('minute', w) as int), n";
    assert_eq!(lake.stored("out/closed", columns).await, model(newest.unwrap() - 5));
    assert_eq!(lake.stored("out/running", columns).await, model(i64::MAX));
    for output in ["closed", "running", "plain"] {
        let query = format!("select sum(n), min(_failed_rules[1]) from quarantine.out_{output}.raw_m");
        assert_eq!(lake.query(&query).await, format!("{late},late"));
    }
    assert!(late > 0 && model(newest.unwrap() - 5) != model(i64::MAX));

    lake.pipeline().maintain(kindling::Maintain::all().retain(Duration::ZERO)).await.unwrap();
    assert!(lake.files("warehouse/out/closed/_kindling/held").len() < 16);
    source.send([r#"{"at": "2024-03-02 00:00:00", "n": 0}"#, r#"{"n": 5}"#]);
    assert_eq!(counts(&fed(&lake, &source).run(Run::all()).await.unwrap(), "closed").2, 1);
    assert_eq!(lake.stored("out/closed", columns).await, model(i64::MAX));
    assert_has(failure(&fed(&lake, &source).replay(Run::select("closed")).await.unwrap()), &["watermark has moved on"]);
    succeeded(fed(&lake, &source).replay(Run::select("plain")).await.unwrap());
    assert_eq!(lake.stored("out/plain", "sum(n)").await, (sums.values().sum::<i64>() + late).to_string());
});

case!(an_aggregate_of_messages_is_kept_up_to_date_and_handed_to_a_sink {
    #[entity(id = "raw.m", rate)] struct RawM { k: String, n: i64 }
    #[entity(id = "out.sums", console, merge_columns = k)] struct OutSums;
    #[pipe(output = OutSums, incremental)]
    fn sums(raw_m: DataFrame) -> Result<DataFrame> { sql!("select k, sum(n) as n from {raw_m} group by k") }
} async |lake| {
    let source = MemorySource::default();
    let sink = MemorySink::default();
    for messages in [[r#"{"k":"a","n":1}"#, r#"{"k":"b","n":2}"#], [r#"{"k":"a","n":3}"#, r#"{"k":"a","n":4}"#]] {
        source.send(messages);
        succeeded(fed(&lake, &source).write_to("out.sums", sink.clone()).run(Run::all()).await.unwrap());
    }
    sink.assert_rows("k, n \n a, 1 \n b, 2 \n a, 8");
});

case!(a_held_row_is_judged_once_and_kept_while_its_group_is_open {
    #[entity(id = "raw.a", csv = "a")] struct RawA { k: i64 }
    #[entity(id = "raw.m", rate)] struct RawM { k: i64, at: Timestamp }
    #[entity(id = "out.days", merge_columns = day)] struct OutDays;
    #[pipe(output = OutDays, incremental, watermark(at, delay = "0s"))]
    #[validate(references(k, RawA::k), on_fail = quarantine)]
    fn days(raw_m: DataFrame) -> Result<DataFrame> {
        sql!("select cast(date_bin(interval '1 hour', at) as date) as day, sum(k) as k from {raw_m} group by 1")
    }
} async |lake| {
    let source = MemorySource::default();
    // The key 10 becomes known too late, and 1 is no longer known once it has passed.
    for (known, keys, hour) in [("1", [1, 10], 1), ("10\n100", [100, 100], 3), ("10\n100", [100, 100], 5)] {
        lake.put("a/keys.csv", format!("k\n{known}\n"));
        source.send(keys.map(|k| format!(r#"{{"k": {k}, "at": "2024-03-01 0{hour}:00:00"}}"#)));
        succeeded(fed(&lake, &source).run(Run::all()).await.unwrap());
    }
    assert_eq!((lake.stored("out/days", "k").await.as_str(), lake.open_rows("days", &["k"]).await.as_str()), ("401", "10"));
});

case!(files_that_change_are_not_counted_twice_nor_taken_for_lost {
    #[entity(id = "raw.a", csv(path = "a", max_files_per_batch = 1))] struct RawA { k: i64, at: Timestamp }
    #[entity(id = "out.held", merge_columns = k)] struct OutHeld;
    #[entity(id = "out.plain", merge_columns = k)] struct OutPlain;
    #[pipe(output = OutHeld, incremental, on_change = ignore, watermark(at, delay = "1h"))]
    fn held(raw_a: DataFrame) -> Result<DataFrame> { sql!("select k, count(*) as n from {raw_a} group by k") }
    #[pipe(output = OutPlain, incremental)]
    fn plain(raw_a: DataFrame) -> Result<DataFrame> { sql!("select k, count(*) as n from {raw_a} group by k") }
} async |lake| {
    let rows = |count| csv("k,at", 0..count, |_| "1,2024-03-01".into());
    [("1", rows(1)), ("3", String::new())].iter().for_each(|(name, text)| lake.put(&format!("a/{name}.csv"), text));
    lake.run().await;
    ["2", "3"].iter().for_each(|name| lake.put(&format!("a/{name}.csv"), rows(1)));
    lake.run().await;
    assert_eq!(lake.stored("out/plain", "n").await, "3");
    lake.put("a/1.csv", rows(2));
    assert_has(failure(&lake.try_run(Run::select("held")).await), &["would be counted again"]);
    assert_eq!(lake.stored("out/held", "n").await, "3");
});

/// Fails while it is down, never answers while it hangs, and notes the id of each batch that it is offered.
#[derive(Clone, Default)]
struct Flaky {
    is_down: Arc<AtomicBool>,
    hangs: Arc<AtomicBool>,
    offered: Arc<Mutex<Vec<String>>>,
    kept: MemorySink,
}

#[kindling::async_trait]
impl kindling::Sink for Flaky {
    async fn write(&self, id: &str, rows: kindling::prelude::DataFrame) -> kindling::Result<()> {
        self.kept.write(id, rows).await?;
        self.offered.lock().unwrap().push(id.to_owned());
        if self.hangs.load(Ordering::SeqCst) {
            std::future::pending::<()>().await;
        }
        if self.is_down.load(Ordering::SeqCst) { Err("no answer".into()) } else { Ok(()) }
    }
}

case!(a_sink_that_is_down_stalls_and_then_gets_the_same_batch_again {
    static SOURCE: LazyLock<MemorySource> = LazyLock::new(MemorySource::default);
    static SINK: LazyLock<Flaky> = LazyLock::new(Flaky::default);
    #[entity(id = "raw.m", source = SOURCE.clone())] struct RawM { n: i64 }
    #[entity(id = "out.s", sink = SINK.clone())] struct OutS;
    #[pipe(output = OutS, incremental)]
    #[validate(range(n, min = 0), on_fail = drop)]
    fn send(raw_m: DataFrame) -> DataFrame { raw_m }
} async |lake| {
    SINK.is_down.store(true, Ordering::SeqCst);
    SOURCE.send([r#"{"n":1}"#, r#"{"n":-1}"#]);
    let stream = lake.pipeline().stream(Run::all(), Trigger::Continuous).await.unwrap();
    eventually("stalled", async || health(&stream, "send").state == StreamState::Stalled).await;
    SOURCE.send([r#"{"n":2}"#]);
    SINK.is_down.store(false, Ordering::SeqCst);
    eventually("both", async || health(&stream, "send").batches == 2 && health(&stream, "send").state == StreamState::Active).await;
    assert_has(health(&stream, "send").last_error.unwrap(), &["the sink `out.s`: no answer"]);
    succeeded(stream.stop(LONG).await.unwrap());
    lake.run().await;
    SINK.kept.assert_rows("n \n 1 \n 2");
    let offered = SINK.offered.lock().unwrap().clone();
    let (last, earlier) = offered.split_last().unwrap();
    assert!(earlier.len() > 1 && earlier.iter().all(|id| *id == earlier[0] && id != last), "{offered:?}");
});

case!(a_stop_that_cuts_a_delivery_short_says_so_and_the_next_run_makes_it {
    static SOURCE: LazyLock<MemorySource> = LazyLock::new(MemorySource::default);
    static SINK: LazyLock<Flaky> = LazyLock::new(Flaky::default);
    #[entity(id = "raw.m", source = SOURCE.clone())] struct RawM { n: i64 }
    #[entity(id = "out.s", sink = SINK.clone())] struct OutS;
    #[pipe(output = OutS, incremental)]
    fn send(raw_m: DataFrame) -> DataFrame { raw_m }
} async |lake| {
    SINK.hangs.store(true, Ordering::SeqCst);
    SOURCE.send([r#"{"n":1}"#]);
    let stream = lake.pipeline().stream(Run::all(), Trigger::Continuous).await.unwrap();
    eventually("offered", async || !SINK.offered.lock().unwrap().is_empty()).await;
    let report = stream.stop(Duration::ZERO).await.unwrap();
    assert_has(report.pipes[0].warnings.join("\n"), &["before its sink took the batch"]);
    SINK.hangs.store(false, Ordering::SeqCst);
    lake.run().await;
    let offered = SINK.offered.lock().unwrap().clone();
    assert_eq!(offered, [offered[0].clone(), offered[0].clone()]);
});

case!(a_batch_that_hangs_is_a_stall_and_is_given_up_at_the_timeout {
    #[entity(id = "raw.m", rate)] struct RawM;
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT, incremental)]
    async fn hang(_raw_m: DataFrame) -> DataFrame { std::future::pending().await }
} async |lake| {
    lake.settings("stall_after: 50ms");
    let stream = lake.pipeline().stream(Run::all(), Trigger::Continuous).await.unwrap();
    eventually("stalled", async || health(&stream, "hang").state == StreamState::Stalled).await;
    assert_has(failure(&stream.stop(Duration::from_millis(10)).await.unwrap()), &["nothing was published"]);
    assert_eq!(lake.version("out/t").await, None);
});

case!(a_long_stream_keeps_its_tables_in_shape {
    #[entity(id = "raw.m", rate(max_rows_per_batch = 1))] struct RawM { n: i64 }
    #[entity(id = "out.t", properties("delta.checkpointInterval" = "10"))] struct OutT;
    #[pipe(output = OutT, incremental)]
    fn take(raw_m: DataFrame) -> DataFrame { raw_m }
} async |lake| {
    let source = MemorySource::default();
    source.send((0..230).map(|n| format!("{{\"n\":{n}}}")));
    succeeded(fed(&lake, &source).stream(Run::all(), Trigger::AvailableNow).await.unwrap().wait().await.unwrap());
    assert_eq!(lake.stored("out/t", "count(*), count(distinct n)").await, "230,230");
    assert_eq!(lake.query("select count(*) from out.t").await, "230");
    assert!(lake.table("out/t").await.get_file_uris().unwrap().count() < 64);
    assert!(lake.files("warehouse/out/t").iter().any(|file| file.ends_with("229.checkpoint.parquet")));
    assert!(lake.version("kindling/runs").await < Some(5));
});

case!(a_folder_is_watched_and_read_a_few_files_at_a_time {
    #[entity(id = "raw.a", csv(path = "a", max_files_per_batch = 2))] struct RawA { k: i64, n: i64 }
    #[entity(id = "out.t", merge_columns = k)] struct OutT;
    #[pipe(output = OutT, incremental)]
    #[validate(range(n, max = 50))]
    fn sums(raw_a: DataFrame) -> Result<DataFrame> { sql!("select k, sum(n) as n from {raw_a} group by k") }
} async |lake| {
    [1, 2, 3, 4, 99].iter().for_each(|n| lake.put(&format!("a/{n}.csv"), format!("k,n\n1,{n}\n")));
    // The file that fails must not get in through a group that an earlier batch computes again.
    assert_has(lake.failure().await, &["range(n)"]);
    assert_eq!((lake.stored("out/t", "n").await.as_str(), lake.version("out/t").await), ("10", Some(1)));
    lake.remove("a/99.csv");
    let stream = lake.pipeline().stream(Run::all(), Trigger::Continuous).await.unwrap();
    lake.put("a/5.csv", "k,n\n1,5\n");
    eventually("15", async || lake.query("select n from out.t").await == "15").await;
    succeeded(stream.stop(LONG).await.unwrap());
});

case!(a_delta_table_is_followed_from_a_version_or_by_its_change_feed {
    #[entity(id = "raw.a", delta(path = "a", changes))] struct RawA;
    #[entity(id = "raw.b", delta(path = "b", start = 1, max_rows_per_batch = 1))] struct RawB;
    #[entity(id = "raw.c", delta(path = "c", start = latest))] struct RawC;
    #[entity(id = "out.a")] struct OutA;
    #[entity(id = "out.b")] struct OutB;
    #[entity(id = "out.c")] struct OutC;
    #[pipe(output = OutA, incremental)] fn feed(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutB, incremental)] fn from_one(raw_b: DataFrame) -> DataFrame { raw_b }
    #[pipe(output = OutC, incremental)] fn from_now(raw_c: DataFrame) -> DataFrame { raw_c }
} async |lake| {
    let append = async |name: &str, n: i64| {
        let rows = SessionContext::new().sql(&format!("select {n} as n")).await.unwrap().collect().await.unwrap();
        let feed = [("delta.enableChangeDataFeed", Some((name == "a").to_string()))];
        foreign(&lake.path(name)).await.write(rows).with_configuration(feed).await.unwrap()
    };
    for (name, n) in [("a", 1), ("a", 2), ("b", 0), ("b", 1), ("b", 2), ("c", 0)] {
        append(name, n).await;
    }
    lake.run().await;
    append("c", 1).await;
    append("a", 3).await.update().with_predicate("n = 1").with_update("n", "7").await.unwrap();
    lake.run().await;
    assert_eq!(
        lake.stored("out/a", "n, _change_type, _commit_version").await,
        "1,insert,1 1,update_preimage,3 2,insert,1 3,insert,2 7,update_postimage,3"
    );
    assert_eq!((lake.stored("out/b", "n").await.as_str(), lake.version("out/b").await), ("1 2", Some(1)));
    assert_eq!(lake.stored("out/c", "n").await, "1");
    let plain = lake.pipeline().warehouse(lake.path("other")).source("raw.a", lake.path("b"));
    assert_has(failure(&plain.run(Run::select("feed")).await.unwrap()), &["has no change feed"]);
});

case!(a_socket_gives_lines {
    #[entity(id = "raw.m", socket(address = "127.0.0.1:1", format = text))] struct RawM;
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT, incremental)] fn take(raw_m: DataFrame) -> DataFrame { raw_m }
} async |lake| {
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let pipeline = lake.pipeline().source("raw.m", server.local_addr().unwrap().to_string());
    let stream = pipeline.stream(Run::all(), Trigger::Continuous).await.unwrap();
    std::io::Write::write_all(&mut server.accept().unwrap().0, b"one\r\n\ntwo").unwrap();
    drop(server);
    eventually("lost", async || health(&stream, "take").state == StreamState::Stalled).await;
    assert_has(failure(&stream.stop(LONG).await.unwrap()), &["cannot read from 127.0.0.1"]);
    assert_eq!(lake.stored("out/t", "value").await, "one two");
});

case!(pipes_in_the_settings_join_the_graph {
    #[entity(id = "raw.a", csv = "a")] struct RawA { n: i64 }
    #[transform]
    fn scaled(rows: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        Ok(rows.with_column("n", col("n") * lit(cx.param::<i64>("by")?))?)
    }
} async |lake| {
    lake.put("a/1.csv", "n\n1\n2\n-3\n");
    lake.put("names.csv", "N;Name\n20;twenty\n");
    let sound = format!("params: {{ by: 2 }}
entities:
  raw.names: {{ csv: {{ path: '{}' }}, columns: {{ n: i64, label: {{ type: Option<String>, name: Name }} }} }}
  silver.a: {{ merge_columns: n }}
pipes:
  scale: {{ inputs: [raw.a], output: silver.a, function: scaled, incremental: true, params: {{ by: 10 }},
           validate: {{ type: validate.range, column: n, min: 0, on_fail: drop }} }}
  name: {{ output: gold.a, sql: 'select n, label from silver.a left join raw_names using (n) where a.n > $by' }}", lake.path("names.csv").display());
    lake.settings(&sound);
    assert_eq!(counts(&lake.run().await, "scale"), (2, 1, 0));
    assert_eq!(lake.query("select * from gold.a").await, "10,- 20,twenty");
    assert_eq!(statuses(&lake.run().await), "name:unchanged scale:unchanged");

    for (from, to, hint) in [
        ("function: scaled", "function: scalled", "line 7: unknown #[transform] `scalled`; did you mean `scaled`"),
        ("[raw.a]", "[raw.a, raw.names]", "takes 1 input"),
        ("  silver.a: {", "  silver.aa: {", "did you mean `silver.a`"),
        ("output: gold.a", "output: silver.a", "writes `silver.a` too"),
        ("output: gold.a", "output: raw.names", "is a source"),
        ("[raw.a]", "[gold.a]", "wait for each other"),
        ("incremental: true,", "", "say which write"),
        ("n: i64", "n: int", "unknown type `int`"),
        ("select n, label", "select n, lable", "did you mean `label`"),
        ("$by", "$floor", "`floor` is not set"),
        ("csv: { path:", "rate: {}, tags: { path:", "can be read only as they come"),
    ] {
        lake.settings(&sound.replace(from, to));
        assert_has(lake.pipeline().check(Run::all()).await.map_or_else(|error| error.to_string(), |report| failure(&report)), &[hint]);
    }
});

#[cfg(not(feature = "kafka"))]
case!(a_feature_that_is_off_is_named {
    #[entity(id = "raw.m", kafka(brokers = "127.0.0.1:1", topic = "t", format = text))] struct RawM;
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT, incremental)] fn take(raw_m: DataFrame) -> DataFrame { raw_m }
} async |lake| {
    assert_has(lake.pipeline().check(Run::all()).await.unwrap_err(), &["features = [\"kafka\"]"]);
});

#[cfg(unix)]
#[tokio::test]
async fn status_tells_another_process_how_a_stream_is_doing() {
    use crate::cli::{example, run};

    let lake = Lake::new("");
    let status = || run("clickstream", &lake, &["status", "clean_clicks", "--format", "json"]);
    assert_eq!((status().code, status().out.trim()), (0, "[]"));
    for (signal, exit, code, state) in [("-KILL", None, 1, "failed"), ("-TERM", Some(0), 0, "completed")] {
        let quiet = std::process::Stdio::null;
        let mut stream = example("clickstream", &lake).arg("stream").stdout(quiet()).stderr(quiet()).spawn().unwrap();
        eventually("active", async || {
            status().json()[0]["state"] == "active" && status().json()[0]["batches"].as_u64() > Some(0)
        })
        .await;
        let second = run("clickstream", &lake, &["stream"]);
        assert!(second.code == 1 && second.err.contains(&format!("process {}", stream.id())), "{}", second.err);
        std::process::Command::new("kill").args([signal, &stream.id().to_string()]).status().unwrap();
        assert_eq!(
            (stream.wait().unwrap().code(), status().code, &status().json()[0]["state"]),
            (exit, code, &state.into())
        );
    }
    let query = "select count(*) = count(distinct id) and count(*) = max(id) + 1 as once
                 from (select id from silver.clicks union all select id from quarantine.silver_clicks.raw_clicks)";
    assert_eq!(run("clickstream", &lake, &["sql", query, "--format", "csv"]).out, "once\ntrue\n");
    assert_eq!(run("clickstream", &lake, &["stream", "--trigger", "0s"]).code, 2);
}

#[test]
fn the_connectors_example_tails_a_log_into_a_folder() {
    let lake = Lake::new("");
    for log in ["ERROR one\nINFO fine\nERROR tw", "ERROR one\nINFO fine\nERROR two\n"] {
        lake.put("app.log", log);
        assert!(crate::cli::example("connectors", &lake).current_dir(lake.path("")).output().unwrap().status.success());
    }
    let alerts =
        lake.files("alerts").into_iter().map(|file| std::fs::read_to_string(lake.path("alerts").join(file)).unwrap());
    assert_eq!(alerts.collect::<Vec<_>>(), ["{\"message\":\"one\"}\n", "{\"message\":\"two\"}\n"]);
}
