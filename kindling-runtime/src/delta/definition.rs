//! A table's schema, properties and protocol: what they ask of a writer, and how they change.
//!
//! Writing files directly skips all that delta-rs would enforce, so it is found out here.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use deltalake::kernel::engine::arrow_conversion::{TryIntoArrow, TryIntoKernel};
use deltalake::kernel::transaction::PROTOCOL;
use deltalake::kernel::{Action, StructType};
use serde_json::{Value, json};

use super::{Layout, Table};
use crate::error::{Error, Kind, Result};

const CONSTRAINT: &str = "delta.constraints.";
/// Starts the name of a constraint that follows the code. All others are someone else's.
const OWN_CONSTRAINT: &str = "delta.constraints.kindling_";
/// Marks a NOT NULL that follows the code.
const OWN_NOT_NULL: &str = "kindling.required";

/// What a table should say of itself after a commit.
#[derive(Default)]
pub(crate) struct Definition {
    pub(crate) description: Option<String>,
    pub(crate) required: Vec<String>,
    pub(crate) properties: BTreeMap<String, String>,
    /// CHECK constraints, each a name and its SQL.
    pub(crate) constraints: Vec<(String, String)>,
}

impl Table {
    /// The fields as the log has them, with their nullability and metadata.
    fn stored_fields(&self) -> Result<Fields> {
        let Some(state) = self.state() else { return Ok(Fields::empty()) };
        let schema: Schema = state.schema().as_ref().try_into_arrow()?;
        Ok(schema.fields)
    }

    /// Refuses a table whose features a plain Parquet writer would break.
    pub(crate) fn check_writable(&self, updates_rows: bool) -> Result<()> {
        let Some(state) = self.state() else { return Ok(()) };
        let properties = self.properties();
        let is = |key: &str, off: &str| properties.get(key).is_some_and(|value| !value.eq_ignore_ascii_case(off));
        let fields = self.stored_fields()?;
        let marked = |prefix| fields.iter().any(|field| field.metadata().keys().any(|key| key.starts_with(prefix)));
        let feature = if is("delta.columnMapping.mode", "none") {
            "column mapping"
        } else if marked("delta.generationExpression") || marked("delta.identity") {
            "generated columns"
        } else if fields.iter().flat_map(|field| leaves(field)).any(|ty| matches!(ty, DataType::Timestamp(_, None))) {
            "timestamps without a zone"
        } else if properties.contains_key("delta.setTransactionRetentionDuration") {
            "`delta.setTransactionRetentionDuration`, which would expire the record of what was read"
        } else if updates_rows && is(super::change_feed::PROPERTY, "false") {
            "a change data feed, for which this write would owe change files"
        } else {
            return PROTOCOL
                .can_write_to(state)
                .map_err(|error| Kind::Refused.error(format!("Kindling cannot write {self}: {error}")));
        };
        Err(Kind::Refused.error(format!(
            "Kindling cannot write {self}, because it has {feature}; remove that, or write another table"
        )))
    }

    /// The fields that someone else made NOT NULL, at any depth.
    pub(crate) fn foreign_not_null(&self) -> Result<Vec<FieldRef>> {
        let foreign = |field: &FieldRef| {
            let nullable = field.is_nullable() || field.metadata().contains_key(OWN_NOT_NULL);
            Arc::new(field.as_ref().clone().with_nullable(nullable))
        };
        Ok(self.stored_fields()?.iter().map(foreign).filter(|field| crate::types::required::demands(field)).collect())
    }

    /// The names and SQL of someone else's CHECK constraints and column invariants.
    pub(crate) fn foreign_constraints(&self) -> Result<BTreeMap<String, String>> {
        let properties = self.properties().into_iter().filter(|(key, _)| !key.starts_with(OWN_CONSTRAINT));
        let mut found: BTreeMap<_, _> =
            properties.filter_map(|(key, sql)| Some((key.strip_prefix(CONSTRAINT)?.to_owned(), sql))).collect();
        for field in &self.stored_fields()? {
            if let Some(invariant) = field.metadata().get("delta.invariants") {
                let invariant: Value = serde_json::from_str(invariant)?;
                found.extend(
                    invariant["expression"]["expression"].as_str().map(|sql| (field.name().clone(), sql.to_owned())),
                );
            }
        }
        Ok(found)
    }

    /// The constraints and required columns of `definition` that stored rows were never held to.
    pub(crate) fn new_demands(&self, definition: &Definition) -> Result<Vec<(String, String)>> {
        let (properties, fields) = (self.properties(), self.stored_fields()?);
        let constraints =
            definition.constraints.iter().filter(|(_, sql)| !properties.values().any(|stored| stored == sql));
        let required =
            definition.required.iter().filter(|name| fields.find(name).is_none_or(|(_, field)| field.is_nullable()));
        let required =
            required.map(|name| (format!("required({name})"), format!("`{}` IS NOT NULL", name.replace('`', "``"))));
        Ok(constraints.cloned().chain(required).collect())
    }

    /// The actions that bring the table to `layout` and `definition`. There are none if it is there.
    pub(crate) fn define(&self, layout: &Layout, definition: &Definition) -> Result<Vec<Action>> {
        let stored = self.stored_fields()?;
        let fields = layout.schema.fields().iter().map(|field| {
            let mut field = inherit(field, &stored);
            if field.metadata_mut().remove(OWN_NOT_NULL).is_some() {
                field.set_nullable(true);
            }
            if field.is_nullable() && definition.required.contains(field.name()) {
                field.set_nullable(false);
                field.metadata_mut().insert(OWN_NOT_NULL.into(), "yes".into());
            }
            field
        });
        let schema: StructType = (&Schema::new(fields.collect::<Vec<_>>()))
            .try_into_kernel()
            .map_err(|error| Error::from(error).with_kind(Kind::Plan))?;

        let mut properties = self.properties();
        properties.retain(|key, _| !key.starts_with(OWN_CONSTRAINT));
        properties.extend(definition.properties.clone());
        for (name, sql) in &definition.constraints {
            let words: Vec<_> =
                name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
            let mut key = format!("{OWN_CONSTRAINT}{}", words.join("_").to_lowercase());
            while properties.contains_key(&key) {
                key.push('_');
            }
            properties.insert(key, sql.clone());
        }

        let mut actions: Vec<_> = self.protocol_for(&properties)?.into_iter().collect();
        let old = self.state().map(|state| (state.schema(), state.metadata()));
        let description = definition.description.as_deref().or(old.as_ref().and_then(|(_, old)| old.description()));
        let same = old.as_ref().is_some_and(|(old_schema, old)| {
            **old_schema == schema
                && old.partition_columns() == layout.partition_columns
                && *old.configuration() == properties
                && old.description() == description
        });
        if !same {
            let old = old.map(|(_, old)| old);
            actions.push(Action::Metadata(serde_json::from_value(json!({
                "id": self.id().map_or_else(|| uuid::Uuid::new_v4().to_string(), str::to_owned),
                "name": old.and_then(|old| old.name()),
                "description": description,
                "format": { "provider": "parquet", "options": {} },
                "schemaString": serde_json::to_string(&schema)?,
                "partitionColumns": layout.partition_columns,
                "configuration": properties,
                "createdTime": old.and_then(|old| old.created_time()).unwrap_or_else(|| chrono::Utc::now().timestamp_millis()),
            }))?));
        }
        Ok(actions)
    }

    /// The lowest protocol that allows `properties`, if the table's own does not.
    fn protocol_for(&self, properties: &HashMap<String, String>) -> Result<Option<Action>> {
        let old = self.state().map(|state| serde_json::to_value(state.protocol())).transpose()?;
        let mut new = old.clone().unwrap_or_else(|| json!({ "minReaderVersion": 1, "minWriterVersion": 2 }));
        let on = |key: &str| properties.get(key).is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let features = [
            (on("delta.appendOnly"), "appendOnly", 2),
            (properties.keys().any(|key| key.starts_with(CONSTRAINT)), "checkConstraints", 3),
            (on(super::change_feed::PROPERTY), "changeDataFeed", 4),
        ];
        for (_, feature, version) in features.into_iter().filter(|(used, ..)| *used) {
            match new.get_mut("writerFeatures").and_then(Value::as_array_mut) {
                Some(listed) if listed.contains(&json!(feature)) => {}
                Some(listed) => listed.push(json!(feature)),
                None => new["minWriterVersion"] = json!(new["minWriterVersion"].as_u64().max(Some(version))),
            }
        }
        Ok(if old.as_ref() == Some(&new) { None } else { Some(Action::Protocol(serde_json::from_value(new)?)) })
    }
}

/// `field`, with the comments and NOT NULLs that its namesake among `stored` has.
fn inherit(field: &Field, stored: &Fields) -> Field {
    stored.find(field.name()).map_or_else(|| field.clone(), |(_, old)| inherit_from(field, old))
}

fn inherit_from(field: &Field, old: &Field) -> Field {
    let ty = match (field.data_type(), old.data_type()) {
        (DataType::Struct(fields), DataType::Struct(old)) => {
            DataType::Struct(fields.iter().map(|field| inherit(field, old)).collect())
        }
        (DataType::List(item), DataType::List(old)) => DataType::List(Arc::new(inherit_from(item, old))),
        (ty, _) => ty.clone(),
    };
    Field::new(field.name(), ty, old.is_nullable()).with_metadata(old.metadata().clone())
}

fn leaves(field: &Field) -> Vec<&DataType> {
    match field.data_type() {
        DataType::Struct(fields) => fields.iter().flat_map(|field| leaves(field)).collect(),
        DataType::List(item) | DataType::Map(item, _) => leaves(item),
        ty => vec![ty],
    }
}
