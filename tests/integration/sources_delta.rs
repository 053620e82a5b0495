//! Delta tables with features that other engines write, and Kindling does not.

use serde_json::{Value, json};

use crate::sources_parquet::put_parquet;
use crate::support::{Lake, case};

fn commit(lake: &Lake, version: u64, actions: &[Value]) {
    let lines: String = actions.iter().map(|action| format!("{action}\n")).collect();
    lake.put(&format!("a/_delta_log/{version:020}.json"), lines);
}

/// Defines a table with the one column `id`.
fn metadata(of_column: Value, configuration: Value) -> Value {
    let schema =
        json!({"type": "struct", "fields": [{"name": "id", "type": "long", "nullable": true, "metadata": of_column}]});
    json!({"metaData": {
        "id": "5f2c1c1e-6b0a-4c57-9d53-0e6c3a1f7b11", "format": {"provider": "parquet", "options": {}},
        "schemaString": schema.to_string(), "partitionColumns": [], "configuration": configuration,
    }})
}

fn file(lake: &Lake, name: &str, rows: u64) -> Value {
    let size = std::fs::metadata(lake.path(&format!("a/{name}"))).unwrap().len();
    json!({
        "path": name, "size": size, "partitionValues": {}, "modificationTime": 0, "dataChange": true,
        "stats": json!({"numRecords": rows}).to_string(),
    })
}

case!(rows_in_a_deletion_vector_are_gone {
    #[entity(id = "raw.a", delta = "a", merge_columns = id)]
    struct RawA;
    #[entity(id = "out.whole")]
    struct OutWhole;
    #[entity(id = "out.merged", merge_columns = id)]
    struct OutMerged;

    #[pipe(output = OutWhole)]
    fn whole(raw_a: DataFrame) -> DataFrame { raw_a }
    #[pipe(output = OutMerged, incremental)]
    fn merged(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    put_parquet(&lake, "a/1.parquet", "unnest([10, 11, 12, 13, 14]) as id").await;
    let features = ["deletionVectors"];
    let protocol = json!({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features}});
    let mut data = file(&lake, "1.parquet", 5);
    commit(&lake, 0, &[protocol, metadata(json!({}), json!({"delta.enableDeletionVectors": "true"})), json!({"add": data})]);
    lake.run().await;
    assert_eq!(lake.stored("out/merged", "id").await, "10 11 12 13 14");

    let remove = json!({"remove": data});
    // A roaring bitmap of the positions 1 and 3, in Z85.
    let bitmap = "^Bg9^0rr910000000000iXQKl0rr91000315c8Xg0rri4";
    data["deletionVector"] = json!({"storageType": "i", "pathOrInlineDv": bitmap, "sizeInBytes": 36, "cardinality": 2});
    commit(&lake, 1, &[remove, json!({"add": data})]);
    lake.run().await;
    assert_eq!([lake.stored("out/whole", "id").await, lake.stored("out/merged", "id").await], ["10 12 14"; 2]);
});

case!(mapped_columns_go_by_their_logical_names {
    #[entity(id = "raw.a", delta = "a")]
    struct RawA { id: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT, incremental)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    put_parquet(&lake, "a/1.parquet", "unnest([1, 2]) as \"col-7\"").await;
    put_parquet(&lake, "a/2.parquet", "3 as \"col-7\"").await;
    let mapped = metadata(
        json!({"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "col-7"}),
        json!({"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "1"}),
    );
    let protocol = json!({"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}});
    commit(&lake, 0, &[protocol, mapped, json!({"add": file(&lake, "1.parquet", 2)})]);
    lake.run().await;
    commit(&lake, 1, &[json!({"add": file(&lake, "2.parquet", 1)})]);
    lake.run().await;
    assert_eq!(lake.stored("out/t", "id").await, "1 2 3");
});
