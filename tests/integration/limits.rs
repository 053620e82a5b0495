//! Work that does not fit in memory spills, or else fails clearly.

use crate::support::{assert_has, case};

case!(a_join_that_does_not_fit_spills {
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn join() -> Result<DataFrame> {
        sql!(
            "with wide as (select value as key, repeat('x', 500) || value as padding from range(200000))
             select count(*) as n from wide a join wide b on a.key = b.key and a.padding <= b.padding"
        )
    }
} async |lake| {
    succeeded(lake.pipeline().memory_limit(128 << 20).run(Run::all()).await.unwrap());
    assert_eq!(lake.stored("out/t", "n").await, "200000");
});

case!(running_out_of_memory_publishes_nothing {
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn gather() -> Result<DataFrame> {
        sql!("select array_agg(repeat('x', 1000) || value) as everything from range(200000)")
    }
} async |lake| {
    let report = lake.pipeline().memory_limit(128 << 20).run(Run::all()).await.unwrap();
    assert_has(failure(&report), &["out of memory", "--memory-limit"]);
    assert_eq!(lake.version("out/t").await, None);
});
