//! `incremental = all`, deletes and `restate`, declared with attributes. `tests/histories` compares far more with a refresh.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::exactly_once::copy_folder;
use crate::faulty_store::{Fault, FaultyStore};
use crate::support::case;

case!(a_fault_anywhere_loses_no_delete_and_doubles_no_total {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, version: i64, op: String, team: String, x: i64 }
    #[entity(id = "out.t", merge_columns = id, sequence_by = version)]
    struct OutT { id: i64, version: i64, team: String, x: i64 }
    #[entity(id = "out.sums", merge_columns = team)]
    struct OutSums;

    #[pipe(output = OutT, incremental, delete_when = "op = 'd'")]
    fn mirror(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutSums, incremental = all)]
    #[validate(range(x, min = 0), on_fail = quarantine)]
    fn sums(out_t: DataFrame) -> Result<DataFrame> { query!("select team, sum(x) as x from {out_t} group by 1") }

    const HEADER: &str = "id,version,op,team,x";
} async |start| {
    start.put("a/1.csv", csv(HEADER, 10..30, |id| format!("{id},1,u,many,1")));
    start.run().await;
    start.put("a/2.csv", format!("{HEADER}\n1,1,u,red,1\n2,1,u,blue,2\n3,1,u,red,-3\n"));
    start.run().await;
    start.put("a/3.csv", format!("{HEADER}\n2,3,d,blue,0\n3,2,u,red,3\n4,1,u,red,-4\n"));
    for at in 0.. {
        let lake = Lake::new(module_path!());
        copy_folder(&start.path(""), &lake.path(""));
        let fault = Arc::new(Fault { at, takes_effect: true, fatal: true, ..Fault::default() });
        let shared = fault.clone();
        let faulty = lake.pipeline().wrap_store(move |inner| Arc::new(FaultyStore { inner, fault: shared.clone() }));
        let report = faulty.run(Run::all()).await.unwrap();
        if fault.operations.load(Ordering::SeqCst) <= at {
            assert_eq!(report.pipe("mirror").unwrap().rows_deleted, 1);
            return assert_eq!(report.pipe("sums").unwrap().strategy, Some(kindling::Strategy::Deltas));
        }
        if fault.hit_a_write.load(Ordering::SeqCst) {
            lake.run().await;
            lake.put("a/4.csv", format!("{HEADER}\n2,2,u,blue,20\n"));
            lake.run().await;
            assert_eq!(lake.stored("out/sums", "team, x").await, "many,20 red,4", "{fault:?}");
            assert_eq!(lake.open_rows("sums", &["id"]).await, "4", "{fault:?}");
        }
    }
});

case!(a_snapshot_closes_the_history_of_missing_keys {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64 }
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;

    #[pipe(output = OutT, write = history, delete_missing(max = "40%"))]
    fn snapshot(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    for ids in ["1\n2\n3", "1\n2"] {
        lake.put("a/all.csv", format!("id\n{ids}\n"));
        lake.run().await;
    }
    lake.put("a/all.csv", "id\n1\n");
    assert_has(lake.failure().await, &["delete_missing", "--force"]);
    assert_eq!(lake.stored("out/t", "id, _is_current").await, "1,true 2,true 3,false");
});

case!(restate_takes_a_parameter_to_some_rows {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn scaled(raw_a: DataFrame, cx: &PipeContext) -> Result<DataFrame> {
        let factor: i64 = cx.param_or("factor", 1)?;
        query!("select id, id * {factor} as x from {raw_a}")
    }
} async |lake| {
    lake.put("a/1.csv", "id\n1\n2\n3\n");
    lake.run().await;
    lake.settings("params: { factor: 10 }");
    succeeded(lake.try_run(Run::select("out.t").restate("id >= 2")).await);
    assert_eq!(lake.stored("out/t", "id, x").await, "1,1 2,20 3,30");
});
