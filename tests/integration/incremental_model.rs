//! Random changes in random batches give the tables of one full refresh.

use crate::support::case;

case!(every_write_that_promises_it_agrees_with_a_refresh {
    /// Versions of keys, in files that are only ever added.
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, team: Option<String>, x: i64, seq: i64 }
    /// The keys of the moment, in a file that is rewritten.
    #[entity(id = "raw.b", csv = "b")]
    struct RawB { id: i64, team: Option<String>, x: i64, seq: i64 }
    #[entity(id = "raw.c", csv = "c")]
    struct RawC { team: String, weight: i64 }
    #[entity(id = "out.now", merge_columns = id)]
    struct OutNow;

    #[pipe(output = OutNow, write = replace)]
    fn now(raw_b: DataFrame) -> DataFrame { raw_b }

    macro_rules! pipes {
        ($($id:literal $output:ident [$($key:tt)*] $name:ident [$($how:tt)*] $input:ident $sql:literal;)*) => {
            const TABLES: &[&str] = &[$($id),*];
            $(
                #[entity(id = $id, $($key)*)]
                struct $output;

                #[pipe(output = $output, incremental = $input, $($how)*)]
                #[validate(range(x, min = 0), on = $input, on_fail = drop)]
                fn $name($input: DataFrame, raw_c: DataFrame) -> Result<DataFrame> {
                    let joined = sql!("select id, n.team, x, seq, c.weight from {} n left join {} c on n.team = c.team", $input, raw_c)?;
                    sql!($sql, joined)
                }
            )*
        };
    }
    pipes! {
        "out.log" OutLog [] log [] raw_a "select * from {}";
        "out.latest" OutLatest [merge_columns = id, sequence_by = seq, partition_columns = team] latest [] raw_a "select * from {}";
        "out.versions" OutVersions [merge_columns = id, sequence_by = seq] versions [write = history] raw_a "select * from {}";
        "out.teams" OutTeams [partition_columns = team] teams [write = replace_partitions] out_log "select * from {}";
        "out.complete" OutComplete [] complete [write = replace] out_latest "select sum(x) as x from {}";
        "out.same" OutSame [merge_columns = id, sequence_by = seq] same [] out_now "select id, seq, x * weight as x from {} where x <> 3";
        "out.rekeyed" OutRekeyed [merge_columns = label] rekeyed [] out_now "select concat(team, id) as label, x from {}";
        "out.sums" OutSums [merge_columns = [team, odd]] sums [] out_now
            "select coalesce(team, '?') as team, x % 2 as odd, sum(x * weight) as x, count(distinct x) as n from {} group by 1, 2 having count(*) > 1";
        "out.ranks" OutRanks [merge_columns = [team, id]] ranks [] out_latest
            "select team, id, rank() over (partition by team order by x) as place from {} where team is not null qualify place < 3";
        "out.kinds" OutKinds [merge_columns = x] kinds [] out_now "select distinct x from {}";
    }
} async |lake| {
    let fresh = Lake::new(module_path!());
    lake.put("c/1.csv", "team,weight\nred,2\nblue,3\n");
    for seed in 0..3 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut state = std::collections::BTreeMap::new();
        let mut used = std::collections::BTreeSet::new();
        for batch in 0..5 {
            let mut versions = Vec::new();
            for _ in 0..rng.usize(1..14) {
                let id = rng.u8(0..12);
                let seq = rng.u8(0..50);
                let row = format!("{id},{},{},{seq}", rng.choice(["red", "blue", "green", ""]).unwrap(), rng.i8(-1..6));
                if rng.u8(0..4) == 0 {
                    state.remove(&id);
                } else if used.insert((id, seq)) {
                    state.insert(id, row.clone());
                    versions.push(row);
                }
            }
            lake.put(&format!("a/{batch}.csv"), csv("id,team,x,seq", versions, |row| row));
            lake.put("b/now.csv", csv("id,team,x,seq", state.values(), String::clone));
            // At times the later pipes fall behind, and their inputs are compacted meanwhile.
            let lagging = batch < 4 && rng.u8(0..3) == 0;
            succeeded(lake.try_run(if lagging { Run::select("now log latest") } else { Run::all() }).await);
            if lagging {
                lake.pipeline().maintain(kindling::Maintain::all().retain(std::time::Duration::ZERO)).await.unwrap();
            }
        }
        let refresh = lake.pipeline().warehouse(fresh.path("warehouse"));
        succeeded(refresh.run(Run::all().full_refresh()).await.unwrap());
        for table in TABLES.iter().map(|id| id.replace('.', "/")) {
            assert_eq!(lake.stored(&table, "*").await, fresh.stored(&table, "*").await, "seed {seed}, {table}");
        }
        ["a", "warehouse"].iter().for_each(|folder| lake.remove(folder));
        fresh.remove("warehouse");
    }
});
