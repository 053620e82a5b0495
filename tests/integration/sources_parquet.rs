//! Parquet files that differ from each other.

use kindling::datafusion::parquet::arrow::ArrowWriter;
use kindling::datafusion::parquet::data_type::{Int96, Int96Type};
use kindling::datafusion::parquet::file::writer::SerializedFileWriter;
use kindling::datafusion::parquet::schema::parser::parse_message_type;
use kindling::prelude::*;

use crate::support::{Lake, case};

pub async fn put_parquet(lake: &Lake, name: &str, columns: &str) {
    let batch =
        SessionContext::new().sql(&format!("select {columns}")).await.unwrap().collect().await.unwrap().remove(0);
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    lake.put(name, writer.into_inner().unwrap());
}

case!(each_file_is_matched_on_its_own {
    #[entity(id = "raw.a", parquet(path = "a", timezone = "Asia/Tokyo"), on_malformed = quarantine)]
    struct RawA { id: i32, at: Option<Timestamp>, day: Date }
    #[entity(id = "raw.all", parquet = "a")]
    struct RawAll;
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    put_parquet(&lake, "a/day=2024-01-01/one [é].parquet", "arrow_cast(1, 'Int8') as id, timestamp '2024-01-01 09:00:00.123456789' as at").await;
    let zoned = "arrow_cast('2024-01-01T01:00:00+01:00', 'Timestamp(Millisecond, Some(\"Europe/Paris\"))')";
    put_parquet(&lake, "a/day=2024-01-02/two.parquet", &format!("{zoned} as \"At\", 'x' as extra, arrow_cast(2, 'UInt16') as \"ID\"")).await;
    put_parquet(&lake, "a/day=2024-01-02/wide.parquet", "arrow_cast(4000000000, 'UInt32') as id").await;
    lake.put("a/_SUCCESS", "");
    lake.run().await;
    assert_eq!(lake.stored("out/t", "*").await, "1,2024-01-01T00:00:00.123456Z,2024-01-01 2,2024-01-01T00:00:00Z,2024-01-02");
    assert_has(lake.open_rows("copy", &["_file", "_error"]).await, &["wide.parquet", "4000000000 does not fit in i32"]);

    lake.settings("entities: { raw.a: { timezone: Europe/Paris } }");
    put_parquet(&lake, "clocks/day=2024-01-01/1.parquet", "1 as id, unnest([timestamp '2024-10-27 02:30:00', timestamp '2024-03-31 02:30:00']) as at").await;
    let clocks = lake.pipeline().source("raw.a", lake.path("clocks"));
    assert_eq!(rows(clocks.sql("select at from raw.a").await.unwrap()).await, "2024-10-27T00:30:00Z");

    let undeclared = lake.pipeline().source("raw.all", lake.path("a"));
    assert_eq!(rows(undeclared.sql("select id, extra, day from raw.all").await.unwrap()).await, "1,-,2024-01-01 2,x,2024-01-02 4000000000,-,2024-01-02");
    assert_eq!(rows(undeclared.sql("select count(*) from raw.all").await.unwrap()).await, "3");

    put_parquet(&lake, "a/day=2024-01-02/wide.parquet", "'3' as id").await;
    assert_has(lake.failure().await, &["wide.parquet", "`id` is String where i32 is declared"]);
    lake.put("a/day=2024-01-02/wide.parquet", "PAR1 cut short");
    assert_has(lake.failure().await, &["wide.parquet", "not a whole Parquet file"]);
});

case!(nested_and_mixed_values_keep_their_meaning {
    #[entity(id = "raw.a", parquet(path = "a", timezone = "Asia/Tokyo"))] struct RawA;
    #[entity(id = "raw.b", parquet(path = "b", timezone = "Asia/Tokyo"))] struct RawB { at: Timestamp }
    #[entity(id = "out.t")] struct OutT;
    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame, _raw_b: Option<DataFrame>) -> DataFrame { raw_a }
} async |lake| {
    let noon = "timestamp '2024-01-01 12:00:00'";
    put_parquet(&lake, "a/1.parquet", &format!("named_struct('at', {noon}) as s, [{noon}] as l")).await;
    put_parquet(&lake, "b/1.parquet", "date '2024-01-02' as at").await;
    assert_eq!(lake.query("select * from raw.a, raw.b").await, "{at: 2024-01-01T03:00:00Z},[2024-01-01T03:00:00Z],2024-01-01T15:00:00Z");

    put_parquet(&lake, "a/1.parquet", "named_struct('price', 1, 'price %', 5) as s").await;
    put_parquet(&lake, "a/2.parquet", "named_struct('price', 2) as s").await;
    assert_eq!(lake.query("select s['price'], s['price %'] from raw.a").await, "1,5 2,-");

    put_parquet(&lake, "a/1.parquet", "0.5 as n").await;
    for (other, problem) in [("9007199254740993", "too many digits"), ("cast(1 as decimal(20, 2))", "declare it")] {
        put_parquet(&lake, "a/2.parquet", &format!("{other} as n")).await;
        assert_has(lake.failure().await, &["`n`", problem]);
    }

    // As Spark writes the last day of 9999: nanoseconds, and then the Julian day.
    let schema = parse_message_type("message m { required group s { required int96 at; } }").unwrap();
    let mut writer = SerializedFileWriter::new(Vec::new(), schema.into(), Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<Int96Type>().write_batch(&[Int96::from(vec![0, 0, 5_373_484])], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    lake.remove("a");
    lake.put("a/1.parquet", writer.into_inner().unwrap());
    assert_eq!(lake.query("select s['at'] from raw.a").await, "9999-12-31T00:00:00Z");
});
