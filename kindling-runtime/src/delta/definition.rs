//! A table's schema, properties and protocol: what they ask of a writer, and how they change.
//!
//! Writing files directly skips all that delta-rs would enforce, so it is found out here.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Fields, Schema};
use deltalake::kernel::Action;
use deltalake::kernel::engine::arrow_conversion::TryIntoArrow;
use deltalake::kernel::transaction::PROTOCOL;
use kindling_base::error::{ErrorKind, Result};
use serde_json::{Value, json};

use super::schema::{self, OWN_NOT_NULL};
use super::{Layout, Table, change_feed, vectors};

const CONSTRAINT: &str = "delta.constraints.";
/// The prefix of the constraints that Kindling keeps in step with the code. All others are someone else's.
const OWN_CONSTRAINT: &str = "delta.constraints.kindling_";

/// The description, properties and constraints that a table should have after a commit.
#[derive(Default)]
pub(crate) struct Definition {
    pub(crate) description: Option<String>,
    pub(crate) required: Vec<String>,
    pub(crate) properties: BTreeMap<String, String>,
    /// CHECK constraints, each a name and its SQL.
    pub(crate) constraints: Vec<(String, String)>,
}

/// The fields as the log has them, with their nullability and metadata.
fn stored_fields(table: &Table) -> Result<Fields> {
    let Some(state) = table.state() else { return Ok(Fields::empty()) };
    let schema: Schema = state.schema().as_ref().try_into_arrow()?;
    Ok(schema.fields)
}

/// Refuses a table whose features a plain Parquet writer would break.
pub(crate) fn check_writable(table: &Table, updates_rows: bool) -> Result<()> {
    let Some(state) = table.state() else { return Ok(()) };
    let properties = table.properties();
    let is = |key: &str, off: &str| properties.get(key).is_some_and(|value| !value.eq_ignore_ascii_case(off));
    let fields = stored_fields(table)?;
    let marked = |prefix| fields.iter().any(|field| field.metadata().keys().any(|key| key.starts_with(prefix)));
    let stored = schema::stored(table)?;
    let has_type = |name: &str| schema::all_types(&stored).into_iter().any(|ty| ty == name);
    let feature = if is("delta.columnMapping.mode", "none") {
        "column mapping"
    } else if marked("delta.generationExpression") || marked("delta.identity") {
        "generated columns"
    } else if has_type("timestamp_ntz") {
        "timestamps without a zone"
    } else if has_type("variant") {
        "a variant column"
    } else if properties.contains_key("delta.setTransactionRetentionDuration") {
        "`delta.setTransactionRetentionDuration`, which would expire the record of what was read"
    } else if updates_rows && is(change_feed::PROPERTY, "false") {
        "a change data feed, for which this write would owe change files"
    } else {
        return PROTOCOL
            .can_write_to(state)
            .map_err(|error| ErrorKind::Refused.error(format!("Kindling cannot write {table}: {error}")));
    };
    Err(ErrorKind::Refused
        .error(format!("Kindling cannot write {table}, because it has {feature}; remove that, or write another table")))
}

/// The fields that someone else made NOT NULL, at any depth.
pub(crate) fn foreign_not_null(table: &Table) -> Result<Vec<FieldRef>> {
    let foreign = |field: &FieldRef| {
        let nullable = field.is_nullable() || field.metadata().contains_key(OWN_NOT_NULL);
        Arc::new(field.as_ref().clone().with_nullable(nullable))
    };
    Ok(stored_fields(table)?
        .iter()
        .map(foreign)
        .filter(|field| kindling_base::types::required::forbids_null(field))
        .collect())
}

/// The names and SQL of someone else's CHECK constraints and column invariants.
pub(crate) fn foreign_constraints(table: &Table) -> Result<BTreeMap<String, String>> {
    let properties = table.properties().into_iter().filter(|(key, _)| !key.starts_with(OWN_CONSTRAINT));
    let mut found: BTreeMap<_, _> =
        properties.filter_map(|(key, sql)| Some((key.strip_prefix(CONSTRAINT)?.to_owned(), sql))).collect();
    for field in schema::all_fields(&schema::stored(table)?) {
        if let Some(invariant) = field["metadata"]["delta.invariants"].as_str() {
            let invariant: Value = serde_json::from_str(invariant)?;
            let sql = invariant["expression"]["expression"].as_str().unwrap_or_default();
            found.insert(format!("invariant({sql})"), sql.to_owned());
        }
    }
    Ok(found)
}

/// The name and SQL of each constraint and required column of `definition` that the stored rows were never checked
/// against.
pub(crate) fn unverified_constraints(table: &Table, definition: &Definition) -> Result<Vec<(String, String)>> {
    let properties = table.properties();
    let fields = stored_fields(table)?;
    let constraints = definition.constraints.iter().filter(|(_, sql)| !properties.values().any(|stored| stored == sql));
    let required =
        definition.required.iter().filter(|name| fields.find(name).is_none_or(|(_, field)| field.is_nullable()));
    let required =
        required.map(|name| (format!("required({name})"), format!("`{}` IS NOT NULL", name.replace('`', "``"))));
    Ok(constraints.cloned().chain(required).collect())
}

/// The actions that bring the table to `layout` and `definition`. There are none if it has both already.
pub(crate) fn actions(table: &Table, layout: &Layout, definition: &Definition) -> Result<Vec<Action>> {
    let stored = schema::stored(table)?;
    let schema = schema::next(&stored, &layout.schema, &definition.required)?;

    let mut properties = table.properties();
    properties.retain(|key, _| !key.starts_with(OWN_CONSTRAINT));
    properties.extend(definition.properties.clone());
    for (name, sql) in &definition.constraints {
        let words: Vec<_> = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
        let mut key = format!("{OWN_CONSTRAINT}{}", words.join("_").to_lowercase());
        while properties.contains_key(&key) {
            key.push('_');
        }
        properties.insert(key, sql.clone());
    }

    change_feed::check_columns(properties.get(change_feed::PROPERTY), layout.schema.fields())?;

    let mut actions: Vec<_> = protocol_for(table, &properties)?.into_iter().collect();
    let old = table.state().map(|state| state.metadata());
    let description = definition.description.as_deref().or(old.and_then(|old| old.description()));
    let same = old.is_some_and(|old| {
        stored == schema
            && old.partition_columns() == layout.partition_columns
            && *old.configuration() == properties
            && old.description() == description
    });
    if !same {
        actions.push(Action::Metadata(serde_json::from_value(json!({
            "id": table.id().map_or_else(|| uuid::Uuid::new_v4().to_string(), str::to_owned),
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
fn protocol_for(table: &Table, properties: &HashMap<String, String>) -> Result<Option<Action>> {
    let old = table.state().map(|state| serde_json::to_value(state.protocol())).transpose()?;
    let mut new = old.clone().unwrap_or_else(|| json!({ "minReaderVersion": 1, "minWriterVersion": 2 }));
    let on = |key: &str| properties.get(key).is_some_and(|value| value.eq_ignore_ascii_case("true"));
    if on(vectors::PROPERTY) {
        add_reader_feature(&mut new, "deletionVectors");
    }
    let features = [
        (on("delta.appendOnly"), "appendOnly", 2),
        (properties.keys().any(|key| key.starts_with(CONSTRAINT)), "checkConstraints", 3),
        (on(change_feed::PROPERTY), "changeDataFeed", 4),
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

/// Adds a feature that readers must know. A protocol of numbered versions first has to list what those stood for.
fn add_reader_feature(protocol: &mut Value, feature: &str) {
    const OF_READERS: &[(u64, &str)] = &[(2, "columnMapping")];
    const OF_WRITERS: &[(u64, &str)] = &[
        (2, "appendOnly"),
        (2, "invariants"),
        (3, "checkConstraints"),
        (4, "changeDataFeed"),
        (4, "generatedColumns"),
        (5, "columnMapping"),
        (6, "identityColumns"),
    ];
    for (list, version, with_lists, implied) in
        [("readerFeatures", "minReaderVersion", 3, OF_READERS), ("writerFeatures", "minWriterVersion", 7, OF_WRITERS)]
    {
        let implied = implied.iter().filter(|(since, _)| protocol[version].as_u64() >= Some(*since));
        let mut features = protocol[list].as_array().cloned().unwrap_or(implied.map(|(_, name)| json!(name)).collect());
        if !features.contains(&json!(feature)) {
            features.push(json!(feature));
        }
        protocol[list] = features.into();
        protocol[version] = with_lists.into();
    }
}
