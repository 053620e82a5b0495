//! What `maintain` does to tables and their quarantines.

use std::time::Duration;

use kindling::Maintain;

use crate::support::{Lake, case};

/// Puts the rule `x > floor` on the input and `x <> banned` on the output of the pipe `copy`.
fn rules(lake: &Lake, floor: i64, banned: i64) {
    let rule = |sql: String| format!("[{{ type: validate.expect, sql: {sql}, on_fail: quarantine, name: rule }}]");
    lake.settings(&format!(
        "interceptors: {{ copy: {{ pre: {}, post: {} }} }}",
        rule(format!("x > {floor}")),
        rule(format!("x <> {banned}"))
    ));
}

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
    let before = lake.files("warehouse");
    let now = Maintain::all().retain(Duration::ZERO);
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
