//! Entities as OpenLineage's datasets, with their facets.

use std::collections::BTreeMap;

use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::outline::Traced;
use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Status};
use serde_json::{Value, json};

use crate::error::Result;
use crate::project::Project;

pub(super) const PRODUCER: &str = concat!("pkg:cargo/kindling-rs@", env!("CARGO_PKG_VERSION"));

/// `fields` as a facet that follows the published schema `name`, at `version`.
pub(super) fn facet(version: &str, name: &str, mut fields: Value) -> Value {
    fields["_producer"] = PRODUCER.into();
    fields["_schemaURL"] = format!("https://openlineage.io/spec/facets/{version}/{name}.json#/$defs/{name}").into();
    fields
}

/// An entity under the name of its place, by which other tools know it too.
pub(super) struct Dataset {
    id: EntityId,
    namespace: String,
    name: String,
}

impl Dataset {
    /// One that has no place, as a view, goes by its id in `namespace`.
    pub(super) fn new(project: &Project, entity: &Entity, namespace: &str) -> Result<Self> {
        let (namespace, name) = project.address(entity)?.unwrap_or_else(|| (namespace.into(), entity.id.to_string()));
        Ok(Self { id: entity.id.clone(), namespace, name })
    }

    fn with_schema(&self, columns: Option<&Vec<Traced>>) -> Value {
        let mut dataset = json!({ "namespace": self.namespace, "name": self.name, "facets": {} });
        if let Some(columns) = columns {
            let fields: Vec<_> =
                columns.iter().map(|column| json!({ "name": column.name, "type": column.ty })).collect();
            dataset["facets"]["schema"] = facet("1-2-0", "SchemaDatasetFacet", json!({ "fields": fields }));
        }
        dataset
    }

    pub(super) fn as_input(&self, report: Option<&PipeReport>) -> Value {
        let mut dataset = self.with_schema(report.and_then(|report| report.outline.as_ref()?.inputs.get(&self.id)));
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

    pub(super) fn as_output(&self, report: Option<&PipeReport>, all: &BTreeMap<EntityId, Self>) -> Value {
        let Some(report) = report.filter(|report| report.status == Status::Succeeded) else {
            return self.with_schema(None);
        };
        let columns = report.outline.as_ref().map(|outline| &outline.columns);
        let mut dataset = self.with_schema(columns);
        if let Some(columns) = columns {
            let origin = |(entity, column): &(EntityId, String)| json!({ "namespace": all[entity].namespace, "name": all[entity].name, "field": column });
            let field = |column: &Traced| {
                (column.name.clone(), json!({ "inputFields": column.from.iter().map(origin).collect::<Vec<_>>() }))
            };
            let fields: Value = columns.iter().filter(|column| !column.from.is_empty()).map(field).collect();
            dataset["facets"]["columnLineage"] =
                facet("1-2-0", "ColumnLineageDatasetFacet", json!({ "fields": fields }));
        }
        if let Some(version) = report.version {
            let (version, rows) =
                (json!({ "datasetVersion": version.to_string() }), json!({ "rowCount": report.rows_written }));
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
