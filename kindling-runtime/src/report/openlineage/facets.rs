//! Entities as OpenLineage's datasets, with their facets.

use std::collections::BTreeMap;

use kindling_base::error::Result;
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::lineage::TracedColumn;
use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Status};
use serde_json::{Value, json};

use crate::declare::Project;

pub(super) const PRODUCER: &str = concat!("pkg:cargo/kindling-rs@", env!("CARGO_PKG_VERSION"));

/// Makes `fields` a facet that follows the published schema `name`, at `version`.
pub(super) fn facet(version: &str, name: &str, mut fields: Value) -> Value {
    fields["_producer"] = PRODUCER.into();
    fields["_schemaURL"] = format!("https://openlineage.io/spec/facets/{version}/{name}.json#/$defs/{name}").into();
    fields
}

/// An entity, named after its location so that other tools recognise it.
pub(super) struct Dataset {
    id: EntityId,
    namespace: String,
    name: String,
}

impl Dataset {
    /// One for each of the entity's topics, or else one. An entity without a location, such as a view, is named by its id
    /// in `namespace`.
    pub(super) fn all_of(project: &Project, entity: &Entity, namespace: &str) -> Result<Vec<Self>> {
        let mut addresses = project.addresses(entity)?;
        if addresses.is_empty() {
            addresses.push((namespace.into(), entity.id.to_string()));
        }
        Ok(addresses.into_iter().map(|(namespace, name)| Self { id: entity.id.clone(), namespace, name }).collect())
    }

    fn with_schema(&self, columns: Option<&Vec<TracedColumn>>) -> Value {
        let mut dataset = json!({ "namespace": self.namespace, "name": self.name, "facets": {} });
        if let Some(columns) = columns {
            let fields: Vec<_> =
                columns.iter().map(|column| json!({ "name": column.name, "type": column.ty })).collect();
            dataset["facets"]["schema"] = facet("1-2-0", "SchemaDatasetFacet", json!({ "fields": fields }));
        }
        dataset
    }

    pub(super) fn as_input(&self, report: Option<&PipeReport>) -> Value {
        let mut dataset = self.with_schema(report.and_then(|report| report.lineage.as_ref()?.inputs.get(&self.id)));
        let checks = report.iter().flat_map(|report| &report.checks);
        let checks: Vec<_> =
            checks.filter(|check| check.entity == self.id.as_str() && check.status != CheckStatus::Skipped).collect();
        if let Some(rows) = checks.iter().map(|check| check.rows_checked).max() {
            let assertions = json!({ "assertions": checks.into_iter().map(assertion).collect::<Vec<_>>() });
            let metrics = json!({ "rowCount": rows, "columnMetrics": {} });
            dataset["inputFacets"] = json!({
                "dataQualityAssertions": facet("1-2-0", "DataQualityAssertionsDatasetFacet", assertions),
                "dataQualityMetrics": facet("1-0-3", "DataQualityMetricsInputDatasetFacet", metrics),
            });
        }
        dataset
    }

    pub(super) fn as_output(&self, report: Option<&PipeReport>, all: &BTreeMap<EntityId, Vec<Self>>) -> Value {
        let Some(report) = report.filter(|report| report.status == Status::Succeeded) else {
            return self.with_schema(None);
        };
        let columns = report.lineage.as_ref().map(|lineage| &lineage.columns);
        let mut dataset = self.with_schema(columns);
        if let Some(columns) = columns {
            let origins = |(entity, column): &(EntityId, String)| {
                let origin = |from: &Self| json!({ "namespace": from.namespace, "name": from.name, "field": column });
                all[entity].iter().map(origin).collect::<Vec<_>>()
            };
            let field = |column: &TracedColumn| {
                (
                    column.name.clone(),
                    json!({ "inputFields": column.from.iter().flat_map(origins).collect::<Vec<_>>() }),
                )
            };
            let fields: Value = columns.iter().filter(|column| !column.from.is_empty()).map(field).collect();
            dataset["facets"]["columnLineage"] =
                facet("1-2-0", "ColumnLineageDatasetFacet", json!({ "fields": fields }));
        }
        if let Some(version) = report.version {
            let version = json!({ "datasetVersion": version.to_string() });
            let rows = json!({ "rowCount": report.rows_written });
            dataset["facets"]["version"] = facet("1-0-1", "DatasetVersionDatasetFacet", version);
            dataset["outputFacets"] =
                json!({ "outputStatistics": facet("1-0-2", "OutputStatisticsOutputDatasetFacet", rows) });
        }
        dataset
    }
}

fn assertion(check: &CheckResult) -> Value {
    let mut assertion = json!({ "assertion": check.name, "success": check.status == CheckStatus::Passed });
    if check.status != CheckStatus::Passed {
        assertion["severity"] = if check.status == CheckStatus::Failed { "error" } else { "warn" }.into();
        assertion["description"] = check.message.clone().unwrap_or_default().into();
    }
    assertion
}
