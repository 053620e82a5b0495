//! The columns that a table has after a write.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use kindling_core::entity::{Entity, OnDrift};
use kindling_core::words::{quoted, unknown};

use crate::delta::Layout;
use crate::error::{Kind, Result};
use crate::types::{self, settled, spelled};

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
                Kind::Plan.error(unknown("key column", key, new.fields().iter().map(|field| field.name())))
            })?;
            if field.data_type().is_nested()
                || (*field.data_type() == DataType::Binary && partition_columns.contains(key))
            {
                return Err(Kind::Plan.error(format!(
                    "`{key}` is {}, which cannot be a key or a partition",
                    spelled(field.data_type())
                )));
            }
        }
        if partition_columns.len() == fields.len() {
            return Err(Kind::Plan.error("every column is a partition column; at least one must be left for the files"));
        }
        match stored {
            Some(stored) if stored.partition_columns != partition_columns => Err(Kind::Refused.error(format!(
                "the table is partitioned by [{}], and the entity by [{}]; {REBUILD}",
                quoted(stored.partition_columns),
                quoted(partition_columns)
            ))),
            Some(_) if !added.is_empty() && entity.on_drift == OnDrift::Fail => Err(Kind::Refused.error(format!(
                "the new rows have {}, which the table lacks, and `on_drift = fail`; leave that out, set `on_drift = add_columns`, or {REBUILD}",
                quoted(added)
            ))),
            _ => Ok(Layout { schema: Arc::new(Schema::new(fields)), partition_columns }),
        }
    };
    layout().map_err(|error| error.within(&entity.id))
}

/// The stored fields, and after them the new ones, whose names go into `added`.
pub(crate) fn widen(stored: &Fields, new: &Fields, prefix: &str, added: &mut Vec<String>) -> Result<Fields> {
    let mut fields = stored.to_vec();
    for field in new {
        let name = format!("{prefix}{}", field.name());
        match stored.iter().position(|old| old.name().to_lowercase() == field.name().to_lowercase()) {
            Some(at) if stored[at].name() != field.name() => {
                return Err(Kind::Refused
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
                fields.push(Arc::new(Field::new(field.name(), settled(field.data_type().clone()), true)));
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
        (Decimal128(room, scale), Decimal128(digits, same)) if scale == same && digits <= room => Ok(stored.clone()),
        _ if stored == new
            || (stored.is_integer() && new.is_integer() && new.primitive_width() < stored.primitive_width()) =>
        {
            Ok(stored.clone())
        }
        _ => {
            let (stored, new) = (spelled(stored), spelled(new));
            Err(Kind::Refused.error(format!(
                "`{name}` is stored as {stored}, and the new rows have {new}; cast it to {stored}, or {REBUILD}"
            )))
        }
    }
}
