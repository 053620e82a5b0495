//! Replaying quarantined rows, and `maintain`.

use std::time::Duration;

use kindling::Maintain;
use kindling::prelude::*;

use crate::support::{Lake, case, succeeded};

/// Puts the rule `x > floor` on the input and `x <> banned` on the output of the pipe `copy`.
fn rules(lake: &Lake, floor: i64, banned: i64) {
    let rule = |sql: String| format!("[{{ type: validate.expect, sql: {sql}, on_fail: quarantine, name: rule }}]");
    lake.settings(&format!(
        "interceptors: {{ copy: {{ pre: {}, post: {} }} }}",
        rule(format!("x > {floor}")),
        rule(format!("x <> {banned}"))
    ));
}

async fn replay_twice(lake: &Lake) {
    for _ in 0..2 {
        succeeded(lake.pipeline().replay(Run::select("copy")).await.unwrap());
    }
}

case!(each_row_is_published_once_or_stays_open_once {
    #[entity(id = "raw.a", csv = "a", on_malformed = quarantine)]
    struct RawA { x: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    lake.put("a/1.csv", "x\n1\n-1\n-9\n7\nbad\n");
    rules(&lake, 0, 7);
    lake.run().await;
    rules(&lake, -5, 8);
    lake.remove("a/1.csv");
    replay_twice(&lake).await;
    assert_eq!(lake.stored("out/t", "x").await, "-1 1 7");
    assert_eq!(lake.open_rows("copy", &["x", "_failed_rules"]).await, "-,[malformed] -9,[rule]");

    // The replay moved no cursor.
    lake.put("a/1.csv", "x\n1\n-1\n-9\n7\nbad\n");
    lake.put("a/2.csv", "x\n2\n");
    assert_eq!(counts(&lake.run().await, "copy"), (1, 0, 0));
    rules(&lake, -99, 8);
    succeeded(lake.try_run(Run::all().full_refresh()).await);
    let tables = lake.pipeline().quarantined("copy").await.unwrap();
    let [of_output, of_input] = &tables[..] else { panic!("{tables:?}") };
    assert_eq!([&of_output.pipe, &of_output.entity, &of_input.entity], ["copy", "out.t", "raw.a"]);
    assert_eq!(rows(of_input.open.clone().select_columns(&["_raw"]).unwrap()).await, "bad");
    assert_eq!(rows(of_output.open.clone()).await, "");
});

case!(a_replay_never_overwrites_a_newer_version {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64, seq: i64 }
    #[entity(id = "out.t", merge_columns = id, sequence_by = seq)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    rules(&lake, 0, 0);
    lake.put("a/1.csv", "id,x,seq\n1,-1,1\n2,-1,5\n3,-1,5\n");
    lake.run().await;
    lake.put("a/2.csv", "id,x,seq\n1,1,2\n2,1,4\n3,1,5\n");
    lake.run().await;
    rules(&lake, -5, 0);
    replay_twice(&lake).await;
    assert_eq!((lake.stored("out/t", "*").await, lake.open_rows("copy", &["id"]).await), ("1,1,2 2,-1,5 3,1,5".into(), String::new()));
});

case!(without_a_sequence_a_taken_key_stays_open {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    rules(&lake, 0, 0);
    lake.put("a/1.csv", "id,x\n1,-1\n2,-1\n");
    lake.run().await;
    lake.put("a/2.csv", "id,x\n1,1\n");
    lake.run().await;
    rules(&lake, -5, 0);
    replay_twice(&lake).await;
    assert_eq!((lake.stored("out/t", "*").await, lake.open_rows("copy", &["id", "_failed_rules"]).await), ("1,1 2,-1".into(), "1,[key_is_taken]".into()));
});

case!(a_replay_from_a_table_takes_what_is_there_today {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.now", merge_columns = id)]
    struct OutNow;
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;

    #[pipe(output = OutNow, write = replace)]
    fn snapshot(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutT, incremental)]
    fn copy(out_now: DataFrame) -> DataFrame { out_now }
} async |lake| {
    rules(&lake, 0, 7);
    for rows in ["1,-1\n2,-1\n3,-1\n4,7\n5,7", "1,-1\n2,2\n4,7"] {
        lake.put("a/1.csv", format!("id,x\n{rows}\n"));
        lake.run().await;
    }
    rules(&lake, -5, 0);
    replay_twice(&lake).await;
    assert_eq!((lake.stored("out/t", "*").await, lake.open_rows("copy", &["id"]).await), ("1,-1 2,2 4,7".into(), String::new()));
});

case!(maintain_spares_what_a_reader_still_needs {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;
    #[entity(id = "out.behind", merge_columns = id)]
    struct OutBehind;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutBehind, incremental)]
    fn behind(out_t: DataFrame) -> DataFrame { out_t }
} async |lake| {
    rules(&lake, 0, 0);
    for day in 1..=4 {
        lake.put(&format!("a/{day}.csv"), format!("id,x\n0,{day}\n{day},{day}\n9,-1\n"));
        succeeded(lake.try_run(if day == 1 { Run::all() } else { Run::select("copy") }).await);
    }
    let left_by_kills = ["warehouse/out/t/part-00000-dead.parquet", "warehouse/out/t/unfinished-1", "warehouse/out/t/_kindling/00000000000000000099.json"];
    left_by_kills.iter().for_each(|path| lake.put(path, "half"));
    let (before, now) = (lake.files("warehouse"), Maintain::all().retain(Duration::ZERO));
    let planned = lake.pipeline().maintain(now.clone().dry_run()).await.unwrap();
    assert!(planned[0].files_compacted > 1 && planned[0].files_deleted > 3 && lake.files("warehouse") == before, "{planned:?}");
    assert!(lake.pipeline().maintain(Maintain::all()).await.unwrap().iter().all(|done| done.files_deleted == 0));

    lake.pipeline().maintain(now.clone()).await.unwrap();
    assert!(left_by_kills.iter().all(|path| !lake.path(path).exists()));
    assert_eq!(statuses(&lake.run().await), "behind:succeeded copy:unchanged");
    assert_eq!(lake.stored("out/behind", "*").await, "0,4 1,1 2,2 3,3 4,4");

    lake.pipeline().maintain(now).await.unwrap();
    for table in ["out/t", "out/behind", "quarantine/out_t/raw_a"] {
        assert_eq!(lake.files(&format!("warehouse/{table}")).iter().filter(|name| name.starts_with("part-")).count(), 1, "{table}");
    }
    assert_eq!((statuses(&lake.run().await), lake.open_rows("copy", &["id"]).await), ("behind:unchanged copy:unchanged".into(), "9 9 9 9".into()));

    // Deleting a quarantine is the way to empty it.
    lake.remove("warehouse/quarantine");
    lake.run().await;
    assert_eq!(lake.open_rows("copy", &["id"]).await, "");
});

case!(a_replay_of_a_group_sees_only_what_has_been_judged {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> Result<DataFrame> { sql!("select id, sum(x) as x from {raw_a} group by 1") }
} async |lake| {
    rules(&lake, 0, 99);
    lake.put("a/1.csv", "id,x\n1,5\n1,-1\n");
    lake.run().await;
    lake.put("a/2.csv", "id,x\n1,100\n");
    rules(&lake, -5, 99);
    replay_twice(&lake).await;
    assert_eq!(lake.stored("out/t", "*").await, "1,4");
    lake.run().await;
    assert_eq!(lake.stored("out/t", "*").await, "1,104");
});

case!(a_row_is_open_once_however_often_it_is_read_and_stays_deleted {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, x: i64 }
    #[entity(id = "out.all")]
    struct OutAll;
    #[entity(id = "out.t", merge_columns = id)]
    struct OutT;
    #[entity(id = "out.grown", merge_columns = id)]
    struct OutGrown;

    #[pipe(output = OutAll)]
    fn snapshot(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutT, incremental)]
    fn copy(out_all: DataFrame) -> DataFrame { out_all }
    #[pipe(output = OutGrown, incremental)]
    #[validate(range(x, min = 0), on_fail = quarantine)]
    fn grown(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    rules(&lake, 0, 0);
    for rows in ["1,-1\n2,-2", "1,-1\n3,3"] {
        lake.put("a/1.csv", format!("id,x\n{rows}\n"));
        lake.run().await;
    }
    assert_eq!(lake.open_rows("grown", &["id"]).await, "1 2");
    rules(&lake, -5, 0);
    replay_twice(&lake).await;
    assert_eq!(lake.stored("out/t", "*").await, "1,-1 3,3");
});
