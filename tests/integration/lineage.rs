//! Column lineage, as the OpenLineage events have it.

use serde_json::Value;

use crate::support::{Lake, case};

/// For each pipe, each column and what it comes from, as `x<a.n+b.n`.
fn traced(lake: &Lake) -> Vec<String> {
    let events = std::fs::read_to_string(lake.path("events")).unwrap();
    let mut traced = Vec::new();
    for event in events.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let Some(fields) = event["outputs"][0]["facets"]["columnLineage"]["fields"].as_object() else { continue };
        let last = |name: &Value| name.as_str().unwrap().rsplit(['/', '.']).next().unwrap().to_owned();
        let column = |(name, field): (&String, &Value)| {
            let origins = field["inputFields"].as_array().unwrap().iter();
            let origins: Vec<_> =
                origins.map(|from| format!("{}.{}", last(&from["name"]), last(&from["field"]))).collect();
            format!("{name}<{}", origins.join("+"))
        };
        traced.push(format!(
            "{}: {}",
            last(&event["job"]["name"]),
            fields.iter().map(column).collect::<Vec<_>>().join(" ")
        ));
    }
    traced.sort();
    traced
}

case!(columns_are_traced_through_every_kind_of_step {
    #[entity(id = "raw.a", csv = "a")] struct RawA { k: i64, n: i64 }
    #[entity(id = "raw.b", csv = "b")] struct RawB;
    #[entity(id = "work.v", view)] struct WorkV;
    #[entity(id = "out.joined")] struct OutJoined;
    #[entity(id = "out.grouped")] struct OutGrouped;
    #[entity(id = "out.stacked")] struct OutStacked;
    #[entity(id = "out.shadowed")] struct OutShadowed;
    #[entity(id = "out.viewed")] struct OutViewed;

    #[pipe(output = OutJoined)]
    #[validate(on = raw_a, unique = k, references(k, RawB::k), on_fail = drop)]
    fn joined(raw_a: DataFrame, raw_b: DataFrame) -> Result<DataFrame> {
        sql!("select a.n + b.m as sum, 1 as one, (select max(m) from {raw_b}) as most, rank() over (order by b.k) as place
              from {raw_a} a join {raw_b} b on a.k = b.k where a.n > 0")
    }
    #[pipe(output = OutGrouped)]
    fn grouped(raw_a: DataFrame) -> Result<DataFrame> {
        sql!("with t as (select k as key, unnest([n, n]) as item from {raw_a}) select key, sum(item) as total from t group by rollup (key)")
    }
    #[pipe(output = OutStacked)]
    fn stacked(raw_a: DataFrame, raw_b: DataFrame) -> Result<DataFrame> {
        sql!("select n from {raw_a} union select m from {raw_b} order by 1 limit 5")
    }
    #[pipe(output = OutShadowed)]
    fn shadowed(raw_a: DataFrame) -> Result<DataFrame> {
        let raw_a = raw_a.select([col("n").alias("k")])?;
        sql!("select k from {raw_a}")
    }
    #[pipe(output = WorkV)]
    fn v(raw_a: DataFrame) -> Result<DataFrame> {
        sql!("select k, n * 2 as twice from {raw_a}")
    }
    #[pipe(output = OutViewed)]
    fn viewed(work_v: DataFrame, raw_a: DataFrame) -> Result<DataFrame> {
        sql!("select twice - n as rest from {work_v} join {raw_a} using (k)")
    }
} async |lake| {
    lake.put("a/1.csv", "k,n\n1,2\n");
    lake.put("b/1.csv", "k,m\n1,3\n");
    lake.settings(&format!("monitoring: {{ openlineage: {{ file: '{}' }} }}", lake.path("events").display()));
    lake.run().await;
    assert_eq!(traced(&lake), [
        "grouped: key<a.k total<a.n",
        "joined: sum<a.n+b.m most<b.m place<b.k",
        "shadowed: k<a.n",
        "stacked: n<a.n+b.m",
        "v: k<a.k twice<a.n",
        "viewed: rest<a.n+v.twice",
    ]);
});
