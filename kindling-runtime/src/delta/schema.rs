//! A table's schema in the JSON of its log. Arrow's form would turn every value of a column's metadata into text.

use datafusion::arrow::datatypes::Schema;
use deltalake::kernel::StructType;
use deltalake::kernel::engine::arrow_conversion::TryIntoKernel;
use kindling_base::error::{Error, ErrorKind, Result};
use serde_json::Value;

use super::Table;

/// The metadata key that marks a NOT NULL which Kindling keeps in step with the code.
pub(super) const OWN_NOT_NULL: &str = "kindling.required";

/// The schema of `table`, or null if it does not exist.
pub(super) fn stored(table: &Table) -> Result<Value> {
    Ok(serde_json::to_value(table.state().map(|state| state.schema()).as_deref())?)
}

/// The schema with the types of `columns`, and with the metadata and NOT NULLs that others gave to those in `stored`.
pub(super) fn next(stored: &Value, columns: &Schema, required: &[String]) -> Result<Value> {
    let schema: StructType =
        columns.try_into_kernel().map_err(|error| Error::from(error).with_kind(ErrorKind::Plan))?;
    let mut schema = serde_json::to_value(schema)?;
    inherit(&mut schema, stored);
    for field in schema["fields"].as_array_mut().into_iter().flatten() {
        if field["metadata"].as_object_mut().and_then(|metadata| metadata.remove(OWN_NOT_NULL)).is_some() {
            field["nullable"] = true.into();
        }
        if field["nullable"] == true && required.iter().any(|name| field["name"] == *name) {
            field["nullable"] = false.into();
            field["metadata"][OWN_NOT_NULL] = "yes".into();
        }
    }
    Ok(schema)
}

/// The key under which a list or a map says whether its items may be null, and the keys of the types within it.
const CONTAINERS: [(&str, &str, &[&str]); 2] =
    [("array", "containsNull", &["elementType"]), ("map", "valueContainsNull", &["keyType", "valueType"])];

fn inherit(ty: &mut Value, old: &Value) {
    if !ty.is_object() || ty["type"] != old["type"] {
        return;
    }
    if let Some((_, nullable, parts)) = CONTAINERS.iter().find(|(name, ..)| old["type"] == *name) {
        ty[nullable] = old[nullable].clone();
        return parts.iter().for_each(|part| inherit(&mut ty[part], &old[part]));
    }
    for field in ty["fields"].as_array_mut().into_iter().flatten() {
        if let Some(old) = fields(old).find(|old| old["name"] == field["name"]) {
            field["nullable"] = old["nullable"].clone();
            field["metadata"] = old["metadata"].clone();
            inherit(&mut field["type"], &old["type"]);
        }
    }
}

fn fields(record: &Value) -> impl Iterator<Item = &Value> {
    record["fields"].as_array().into_iter().flatten()
}

/// `ty` and every type within it.
pub(super) fn all_types(ty: &Value) -> Vec<&Value> {
    let items = CONTAINERS.iter().flat_map(|(_, _, parts)| *parts).filter_map(|part| ty.get(part));
    let inner = fields(ty).map(|field| &field["type"]).chain(items);
    std::iter::once(ty).chain(inner.flat_map(all_types)).collect()
}

/// The fields of `schema`, at any depth.
pub(super) fn all_fields(schema: &Value) -> impl Iterator<Item = &Value> {
    all_types(schema).into_iter().flat_map(fields)
}

/// Refuses a column whose files may keep its values where they would not be looked for.
pub(super) fn check_readable(table: &Table, column: &str) -> Result<()> {
    let features = table.state().and_then(|state| state.protocol().reader_features()).into_iter().flatten();
    if !features.map(ToString::to_string).any(|feature| feature.starts_with("variantShredding")) {
        return Ok(());
    }
    let schema = stored(table)?;
    let mut types = fields(&schema).filter(|field| field["name"] == column).flat_map(|field| all_types(&field["type"]));
    if types.any(|ty| ty == "variant") {
        return Err(ErrorKind::Refused.error(format!(
            "`{column}` of {table} is a variant that may be shredded, which Kindling cannot read; leave that column out"
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::{DataType, Field};
    use kindling_base::types;
    use serde_json::json;

    use super::*;

    #[test]
    fn what_others_said_of_a_column_is_kept_at_any_depth() {
        let notes = json!({ "width": 12, "ratio": 0.5, "private": true, "labels": ["a"] });
        let inner = json!({ "name": "n", "type": "long", "nullable": false, "metadata": notes });
        let list =
            json!({ "type": "array", "elementType": { "type": "struct", "fields": [inner] }, "containsNull": false });
        let stored = json!({ "type": "struct", "fields": [{ "name": "items", "type": list, "nullable": true, "metadata": notes }] });
        let record = DataType::Struct(vec![Field::new("n", DataType::Int64, true)].into());
        let columns = Schema::new(vec![Field::new("items", types::list_of(record, true), true)]);
        assert_eq!(next(&stored, &columns, &[]).unwrap(), stored);
        assert_eq!(all_fields(&stored).count(), 2);
    }

    #[test]
    fn our_own_not_null_follows_the_code() {
        let columns = Schema::new(vec![Field::new("id", DataType::Int64, true)]);
        let required = next(&Value::Null, &columns, &["id".into()]).unwrap();
        assert_eq!(required["fields"][0]["nullable"], false);
        assert_eq!(next(&required, &columns, &[]).unwrap(), next(&Value::Null, &columns, &[]).unwrap());
    }
}
