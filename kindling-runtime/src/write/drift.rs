//! The columns that a table has after a write.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::types::{self, null_as_text, type_name};
use kindling_core::entity::{Entity, OnDrift};
use kindling_core::words::{quoted, unknown};

use crate::delta::{Layout, change_feed};

const REBUILD: &str = "rebuild the table with `--full-refresh`";

/// The layout for new rows with the columns `new`, on top of rows `stored` that are kept.
pub(crate) fn layout(entity: &Entity, stored: Option<Layout>, new: &Fields) -> Result<Layout> {
    let layout = || {
        let new = types::storable_schema(new)?;
        let partition_columns = entity.partition_columns.clone();
        let mut added = Vec::new();
        let fields = widen(
            &stored.as_ref().map(|stored| stored.schema.fields().clone()).unwrap_or_default(),
            new.fields(),
            "",
            &mut added,
        )?;
        for key in entity.merge_columns.iter().chain(&entity.sequence_by).chain(&partition_columns) {
            let (_, field) = new.fields().find(key).ok_or_else(|| {
                ErrorKind::Plan.error(unknown("key column", key, new.fields().iter().map(|field| field.name())))
            })?;
            if field.data_type().is_nested()
                || (*field.data_type() == DataType::Binary && partition_columns.contains(key))
            {
                return Err(ErrorKind::Plan.error(format!(
                    "`{key}` is {}, which cannot be a key or a partition",
                    type_name(field.data_type())
                )));
            }
        }
        change_feed::check_columns(entity.properties.get(change_feed::PROPERTY), &fields)?;
        if partition_columns.len() == fields.len() {
            return Err(
                ErrorKind::Plan.error("every column is a partition column; at least one must be left for the files")
            );
        }
        match stored {
            Some(stored) if stored.partition_columns != partition_columns => Err(ErrorKind::Refused.error(format!(
                "the table is partitioned by [{}], and the entity by [{}]; {REBUILD}",
                quoted(stored.partition_columns),
                quoted(partition_columns)
            ))),
            Some(_) if !added.is_empty() && entity.on_drift == OnDrift::Fail => Err(ErrorKind::Refused.error(format!(
                "the new rows have {}, which the table lacks, and `on_drift = fail`; leave that out, set `on_drift = add_columns`, or {REBUILD}",
                quoted(added)
            ))),
            _ => Ok(Layout { schema: Arc::new(Schema::new(fields)), partition_columns }),
        }
    };
    layout().map_err(|error| error.in_entity(&entity.id))
}

/// The stored fields, and after them the new ones, whose names go into `added`.
pub(crate) fn widen(stored: &Fields, new: &Fields, prefix: &str, added: &mut Vec<String>) -> Result<Fields> {
    let mut fields = stored.to_vec();
    for field in new {
        let name = format!("{prefix}{}", field.name());
        match stored.iter().position(|old| old.name().to_lowercase() == field.name().to_lowercase()) {
            Some(at) if stored[at].name() != field.name() => {
                return Err(ErrorKind::Refused
                    .error(format!("`{name}` is stored as `{}`; name it so, or {REBUILD}", stored[at].name())));
            }
            Some(at) => {
                fields[at] = Arc::new(Field::new(
                    field.name(),
                    widen_type(stored[at].data_type(), field.data_type(), &name, added)?,
                    true,
                ))
            }
            None => {
                fields.push(Arc::new(Field::new(field.name(), null_as_text(field.data_type().clone()), true)));
                added.push(name);
            }
        }
    }
    Ok(fields.into())
}

fn widen_type(stored: &DataType, new: &DataType, name: &str, added: &mut Vec<String>) -> Result<DataType> {
    use DataType::{Decimal128, Float32, Float64, List, Null, Struct};
    match (stored, new) {
        (Struct(stored), Struct(new)) => Ok(Struct(widen(stored, new, &format!("{name}."), added)?)),
        (List(stored), List(new)) => {
            Ok(types::list_of(widen_type(stored.data_type(), new.data_type(), name, added)?, true))
        }
        // Each value of a narrower type is also one of the stored type.
        (_, Null) | (Float64, Float32) => Ok(stored.clone()),
        (Decimal128(room, places), Decimal128(digits, scale))
            if scale <= places && i16::from(*digits) - i16::from(*scale) <= i16::from(*room) - i16::from(*places) =>
        {
            Ok(stored.clone())
        }
        _ if had_type_in_first_release(stored, new) => Ok(stored.clone()),
        _ if stored == new
            || (stored.is_integer() && new.is_integer() && new.primitive_width() < stored.primitive_width()) =>
        {
            Ok(stored.clone())
        }
        _ => {
            let stored = type_name(stored);
            let new = type_name(new);
            Err(ErrorKind::Refused.error(format!(
                "`{name}` is stored as {stored}, and the new rows have {new}; cast it to {stored}, or {REBUILD}"
            )))
        }
    }
}

/// Whether the first release gave the type `stored` to SQL that now has the type `new`. Such a table takes the rows as it
/// did then, rounded to its own type.
fn had_type_in_first_release(stored: &DataType, new: &DataType) -> bool {
    use DataType::{Decimal128, Float64, Int64};
    match (stored, new) {
        // A literal with a point was a float.
        (Float64, Decimal128(..)) => true,
        // A float beside a decimal in `CASE`, `coalesce` or `UNION` gave 15 places.
        (Decimal128(_, 15..), Decimal128(..) | Float64) => true,
        // A quotient or an average had four places more than its dividend.
        (Decimal128(_, 4..), _) => kindling_sql::is_quotient(new),
        // Arithmetic on row numbers and sizes gave decimals.
        (Decimal128(20.., 0), Int64) => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::DataType::{Decimal128, Float32, Float64, Int32, Int64, Null};
    use kindling_base::types::TEXT;

    use super::*;

    fn fields(columns: &[(&str, DataType)]) -> Fields {
        columns.iter().map(|(name, ty)| Field::new(*name, ty.clone(), true)).collect()
    }

    fn record(columns: &[(&str, DataType)]) -> DataType {
        DataType::Struct(fields(columns))
    }

    fn entity() -> Entity {
        Entity::new("out.orders".parse().unwrap())
    }

    /// `expected` is the table's columns after the write, or the start of the error.
    #[track_caller]
    fn check(entity: &Entity, stored: &[(&str, DataType)], new: &[(&str, DataType)], expected: Result<&str, &str>) {
        let stored = Layout { schema: Arc::new(Schema::new(fields(stored))), partition_columns: Vec::new() };
        let found = layout(entity, Some(stored), &fields(new))
            .map(|layout| type_name(&DataType::Struct(layout.schema.fields().clone())))
            .map_err(|error| error.to_string());
        match (&found, expected) {
            (Ok(found), Ok(expected)) => assert_eq!(found, expected),
            (Err(found), Err(expected)) => assert!(found.starts_with(&format!("out.orders: {expected}")), "{found}"),
            (Ok(_), Err(_)) | (Err(_), Ok(_)) => panic!("expected {expected:?}, found {found:?}"),
        }
    }

    #[test]
    fn new_columns_follow_the_stored_ones() {
        let entity = entity();
        check(
            &entity,
            &[("a", Int64), ("b", TEXT)],
            &[("c", Int32), ("a", Int64)],
            Ok("{ a: i64, b: String, c: i32 }"),
        );
        check(&entity, &[("a", Int64)], &[("b", Null)], Ok("{ a: i64, b: String }"));
        check(
            &entity,
            &[("r", record(&[("x", Int64)]))],
            &[("r", record(&[("y", TEXT)]))],
            Ok("{ r: { x: i64, y: String } }"),
        );
    }

    #[test]
    fn a_narrower_type_keeps_the_stored_one() {
        let entity = entity();
        check(&entity, &[("a", Int64)], &[("a", Int32)], Ok("{ a: i64 }"));
        check(&entity, &[("a", Int64)], &[("a", Null)], Ok("{ a: i64 }"));
        check(&entity, &[("a", Float64)], &[("a", Float32)], Ok("{ a: f64 }"));
        check(&entity, &[("a", Decimal128(10, 2))], &[("a", Decimal128(5, 2))], Ok("{ a: Decimal<10, 2> }"));
    }

    #[test]
    fn any_other_change_of_type_or_case_is_refused() {
        let entity = entity();
        check(&entity, &[("a", Int32)], &[("a", Int64)], Err("`a` is stored as i32, and the new rows have i64"));
        check(
            &entity,
            &[("a", Decimal128(10, 2))],
            &[("a", Decimal128(10, 3))],
            Err("`a` is stored as Decimal<10, 2>"),
        );
        check(
            &entity,
            &[("r", record(&[("x", Int64)]))],
            &[("r", record(&[("x", TEXT)]))],
            Err("`r.x` is stored as i64"),
        );
        check(&entity, &[("id", Int64)], &[("ID", Int64)], Err("`ID` is stored as `id`"));
    }

    #[test]
    fn on_drift_fail_refuses_only_added_columns() {
        let entity = Entity { on_drift: OnDrift::Fail, ..entity() };
        check(&entity, &[("a", Int64), ("b", TEXT)], &[("a", Int64)], Ok("{ a: i64, b: String }"));
        check(
            &entity,
            &[("a", Int64)],
            &[("a", Int64), ("b", TEXT)],
            Err("the new rows have `b`, which the table lacks"),
        );
    }

    #[test]
    fn keys_and_partitions_must_be_usable() {
        let keyed = Entity { merge_columns: vec!["id".into()], ..entity() };
        check(&keyed, &[], &[("amount", Int64)], Err("unknown key column `id`"));
        check(&keyed, &[], &[("id", record(&[("x", Int64)]))], Err("`id` is { x: i64 }, which cannot be a key"));
        let partitioned = Entity { partition_columns: vec!["day".into()], ..entity() };
        check(&partitioned, &[], &[("day", Int32)], Err("every column is a partition column"));
        check(
            &partitioned,
            &[],
            &[("day", Int32), ("id", Int64)],
            Err("the table is partitioned by [], and the entity by [`day`]"),
        );
    }
}
