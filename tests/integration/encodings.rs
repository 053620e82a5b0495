//! What the writer encodes, delta-rs reads back, whatever shape the values have.

use crate::support::case;

case!(every_shape_of_column_survives {
    /// Constant, narrow, few but far apart, rising, random and extreme; then some with nulls.
    const NUMBERS: [&str; 9] = [
        "7", "value % 50 - 20", "value % 9 * 100000007", "value / 4", "(value * 2654435761) % 2147483647",
        "case value % 3 when 0 then 2147483647 - value when 1 then value - 2147483648 else value end",
        "nullif(value % 5, 0)", "case when value > 20000 then (value * 48271) % 1000003 end", "null",
    ];

    fn columns(rows: i64) -> String {
        let typed = NUMBERS.iter().enumerate().map(|(at, number)| {
            let n = format!("cast({number} as bigint)");
            format!(
                "cast({n} as int) as int_{at}, {n} * 4294967296 + {n} % 2 as long_{at}, cast({n} % 100 as tinyint) as tiny_{at},
                 cast({n} as decimal(14, 2)) as money_{at}, cast({n} % 9 as decimal(1, 0)) as digit_{at},
                 cast(cast({n} % 99999 as int) as date) as day_{at}, cast({n} as double) as float_{at},
                 repeat('é', cast(abs({n} % 40) as int)) || {n} as text_{at}"
            )
        });
        let records = "named_struct('a', nullif(value % 3, 0), 'b', 'x') as record, case when value % 2 = 0 then named_struct('a', value) end as sparse";
        format!("select value, {}, {records} from range({rows})", typed.collect::<Vec<_>>().join(", "))
    }

    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    async fn make(cx: &PipeContext) -> Result<DataFrame> { Ok(cx.session().sql(&columns(cx.param("rows")?)).await?) }
} async |lake| {
    use kindling::arrow::compute::{cast, concat_batches};
    for rows in [1, 2, 129, 33_001] {
        succeeded(lake.try_run(Run::all().param("rows", rows)).await);
        let session = SessionContext::new();
        let stored = session.read_table(lake.table("out/t").await.table_provider().await.unwrap()).unwrap();
        let mut both = Vec::new();
        for frame in [stored, session.sql(&columns(rows)).await.unwrap()] {
            let batches = frame.sort_by(vec![col("value")]).unwrap().collect().await.unwrap();
            both.push(concat_batches(&batches[0].schema(), &batches).unwrap());
        }
        for ((field, found), expected) in both[0].schema().fields().iter().zip(both[0].columns()).zip(both[1].columns()) {
            assert!(**found == *cast(expected, found.data_type()).unwrap(), "{} of {rows} rows", field.name());
        }
    }
});
