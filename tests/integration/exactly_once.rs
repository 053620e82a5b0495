//! Faults, kills and races end in the tables of an undisturbed run.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tokio::sync::Barrier;

use crate::cli::example;
use crate::faulty_store::{Fault, FaultyStore};
use crate::support::{Lake, assert_has, case, checkout, csv, files};

pub fn copy_folder(from: &Path, to: &Path) {
    for file in files(from) {
        std::fs::create_dir_all(to.join(&file).parent().unwrap()).unwrap();
        std::fs::copy(from.join(&file), to.join(&file)).unwrap();
    }
}

case!(a_fault_at_each_storage_operation_in_turn {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;
    #[entity(id = "out.log")]
    struct OutLog;

    #[pipe(output = OutT, incremental)]
    #[validate(range(x, min = 0), on_fail = quarantine)]
    fn merged(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutLog, incremental, on_change = ignore)]
    fn log(out_t: DataFrame) -> DataFrame { out_t }

    async fn state(lake: &Lake) -> [String; 3] {
        [lake.stored("out/t", "*").await, lake.stored("out/log", "*").await, lake.stored("quarantine/out_t/raw_a", "id, x").await]
    }

    /// Fails each operation of a run on a copy of `start`, and runs again.
    async fn sweep(start: &Lake, fatal: bool, expected: [&str; 3]) {
        for at in 0.. {
            for takes_effect in [false, true] {
                let lake = Lake::new(module_path!());
                copy_folder(&start.path(""), &lake.path(""));
                let fault = Arc::new(Fault { at, takes_effect, fatal, ..Fault::default() });
                let shared = fault.clone();
let faulty = lake.pipeline().wrap_store(move |inner| Arc::new(FaultyStore { inner, fault: shared.clone() }));
                let report = faulty.run(Run::all()).await.unwrap();
                if fault.operations.load(Ordering::SeqCst) <= at {
                    return assert!(report.succeeded() && at > 20);
                }
                // If the store lives on, a pipe's status tells whether it has published.
                let published = lake.version("out/t").await > start.version("out/t").await;
                assert!(fatal || published == (report.pipes[0].status == Status::Succeeded), "{fault:?} {report:#?}");
                if !fatal && fault.hit_a_write.load(Ordering::SeqCst) && !report.succeeded() {
                    assert_has(failure(&report), &["the disk is full"]);
                }
                lake.run().await;
                assert_eq!(state(&lake).await, expected, "{fault:?}");
                // A read has no effect to take.
                if !fault.hit_a_write.load(Ordering::SeqCst) {
                    break;
                }
            }
        }
    }
} async |lake| {
    let second = Lake::new(module_path!());
    for lake in [&lake, &second] {
        lake.put("a/1.csv", "id,x\n1,1\n2,2\n3,-3\n");
    }
    second.run().await;
    second.put("a/2.csv", "id,x\n2,20\n4,4\n5,-5\n");
    let (created, merged) = (["1,1 2,2", "1,1 2,2", "3,-3"], ["1,1 2,20 4,4", "1,1 2,2 2,20 4,4", "3,-3 5,-5"]);
    tokio::join!(sweep(&lake, true, created), sweep(&second, true, merged), sweep(&lake, false, created), sweep(&second, false, merged));
});

case!(runs_that_race_double_nothing {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { x: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    static ALL_HAVE_PLANNED: LazyLock<Barrier> = LazyLock::new(|| Barrier::new(3));

    #[pipe(output = OutT, incremental)]
    #[validate(range(x, min = 0), on_fail = quarantine)]
    async fn copy(raw_a: DataFrame) -> DataFrame {
        ALL_HAVE_PLANNED.wait().await;
        raw_a
    }
} async |lake| {
    // First they race to create the table, and then to append to it.
    for round in 1..=2 {
        lake.put(&format!("a/{round}.csv"), format!("x\n{round}\n-{round}\n"));
        let runs = (0..3).map(|_| tokio::spawn(lake.pipeline().run(Run::all())));
        let mut ended: Vec<_> = futures::future::join_all(runs).await.into_iter().map(|run| statuses(&run.unwrap().unwrap())).collect();
        ended.sort();
        assert_eq!(ended, ["copy:succeeded", "copy:unchanged", "copy:unchanged"]);
    }
    assert_eq!((lake.stored("out/t", "x").await, lake.stored("quarantine/out_t/raw_a", "x").await), ("1 2".into(), "-1 -2".into()));
    assert_eq!(lake.files("warehouse").iter().filter(|name| !name.contains("_delta_log")).count(), 6, "the losers leave nothing");
});

/// Starts the `orders` example on the lake's folder `a`, and waits until its first pipe has begun.
fn start_orders(lake: &Lake) -> Child {
    let mut orders = example("orders", lake);
    orders.arg("--source").arg(format!("raw.orders={}", lake.path("a").display()));
    let mut child = orders.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    child
}

fn orders(day: usize, rows: usize) -> String {
    let amount = |id: usize| if id % 50 == day { -1 } else { (id % 90 + day) as i64 };
    csv("order_id,customer_id,amount,updated_at", day * rows / 2..day * rows / 2 + rows, |id| {
        format!("{id},{},{},2024-01-{day:02}T00:00:00Z", id % 7, amount(id))
    })
}

async fn orders_state(lake: &Lake) -> [String; 3] {
    let columns = "order_id, customer_id, amount, updated_at";
    [
        lake.stored("silver/orders", columns).await,
        lake.stored("quarantine/silver_orders/raw_orders", columns).await,
        lake.stored("gold/spend", "*").await,
    ]
}

#[tokio::test]
async fn a_process_that_is_killed_at_any_moment() {
    let (calm, killed, mut rng) = (Lake::new(""), Lake::new(""), fastrand::Rng::with_seed(1));
    for day in 1..=5 {
        [&calm, &killed].iter().for_each(|lake| lake.put(&format!("a/{day}.csv"), orders(day, 2000)));
        let (mut whole, started) = (start_orders(&calm), Instant::now());
        assert!(whole.wait().unwrap().success());
        // The time only aims the kills. Wherever they land, the result must be the same.
        let length = started.elapsed();
        for quarter in 0..4 {
            let mut child = start_orders(&killed);
            std::thread::sleep(length.mul_f64((f64::from(quarter) + rng.f64()) / 4.0));
            child.kill().unwrap();
            child.wait().unwrap();
        }
        assert!(start_orders(&killed).wait().unwrap().success());
    }
    assert!(orders_state(&killed).await == orders_state(&calm).await);
}

#[cfg(unix)]
#[tokio::test]
async fn ctrl_c_publishes_nothing() {
    let lake = Lake::new("");
    lake.put("a/1.csv", orders(1, 1_000_000));
    let child = start_orders(&lake);
    std::thread::sleep(Duration::from_millis(50));
    assert!(std::process::Command::new("kill").args(["-INT", &child.id().to_string()]).status().unwrap().success());
    let done = child.wait_with_output().unwrap();
    assert_has(String::from_utf8(done.stderr).unwrap(), &["interrupted; nothing was published"]);
    assert_eq!((done.status.code(), lake.version("silver/orders").await), (Some(1), None));
}

case!(a_warehouse_of_format_1_opens_and_carries_on {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA;
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;
    #[entity(id = "out.sums", merge_columns = team)]
    struct OutSums;
    #[entity(id = "out.marked")]
    struct OutMarked;
    #[entity(id = "out.appended")]
    struct OutAppended;

    #[pipe(output = OutT, incremental)]
    #[validate(range(x, min = 0), on_fail = quarantine)]
    fn merged(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutSums, incremental)]
    fn sums(out_t: DataFrame) -> Result<DataFrame> { sql!("select team, sum(x) as x from {out_t} group by 1") }
    #[pipe(output = OutMarked, incremental(column = id))]
    fn marked(out_t: DataFrame) -> Result<DataFrame> { sql!("select id from {out_t}") }
    #[pipe(output = OutAppended, write = append)]
    fn appended(out_t: DataFrame) -> Result<DataFrame> { sql!("select count(*) as n from {out_t}") }
} async |lake| {
    copy_folder(&checkout().join("tests/fixtures/format-1"), &lake.path(""));
    assert_eq!(statuses(&lake.run().await), "appended:unchanged marked:unchanged merged:unchanged sums:unchanged");
    // The fixture was stopped between its last commit and that of its quarantine.
    assert_eq!(lake.open_rows("merged", &["id"]).await, "8 9");

    lake.put("a/4.csv", "id,team,x\n1,7,100\n4,007,4\n");
    lake.run().await;
    assert_eq!(lake.stored("out/t", "*").await, "1,7,100 2,007,20 3,blue,3 4,007,4");
    assert_eq!(lake.stored("out/sums", "*").await, "007,24 7,100 blue,3");
    assert_eq!((lake.stored("out/marked", "id").await, lake.stored("out/appended", "n").await), ("1 2 3 4".into(), "2 3 4".into()));

    let manifest = "warehouse/out/t/_kindling/00000000000000000003.json";
    lake.put(manifest, r#"{"format": 2}"#);
    assert_has(failure(&lake.try_run(Run::all().full_refresh().force()).await), &["format 2", "upgrade Kindling"]);
    lake.remove(manifest);
    assert_has(lake.failure().await, &["is missing", "--full-refresh --force"]);
    succeeded(lake.try_run(Run::select("out.sums").full_refresh().force()).await);
});
