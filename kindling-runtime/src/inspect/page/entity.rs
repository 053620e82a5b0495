//! One entity's part of the page.

use kindling_base::types;
use kindling_core::words::{counted, thousands};
use kindling_formats::fault;
use maud::{Markup, html};

use super::facts::{EntityData, QuarantineSample};
use super::svg::{self, Bar};
use super::{format_time, link, status_label};
use crate::commit::quarantine::RUN_ID;
use crate::inspect::Description;
use crate::judge::FAILED_RULES;
use crate::report::history::{CheckRun, PipeRun};

pub(super) fn section(entity_data: &EntityData, open: bool) -> Markup {
    let about = &entity_data.about;
    let listing = &entity_data.about.listing;
    let status = entity_data.status();
    let columns = about.columns.iter().map(|column| &column.name);
    let words = [&listing.id, &status].into_iter().chain(&listing.pipe).chain(columns).map(|word| word.to_lowercase());
    html! {
        details id=(listing.id) open[open] data-words=(words.collect::<Vec<_>>().join(" ")) {
            summary {
                code .name { (listing.id) }
                span { (status_label(&status)) }
                span .quiet.line { (listing.description.as_deref().and_then(|text| text.lines().next()).unwrap_or_default()) }
                span .n { (about.rows.map(|rows| counted(rows, "row")).unwrap_or_default()) }
                span .n { (history(&entity_data.runs, |run| run.rows_written as f64)) }
            }
            .body {
                @if let Some(run) = &about.last_run {
                    @if let Some(message) = &run.message { p .message.note.(run.status) { (message) } }
                }
                @for warning in &about.warnings { p .message.note.warning { (warning) } }
                .halves { (facts(entity_data)) (self::columns(about)) }
                (checks(entity_data))
                @for sample in &entity_data.quarantines { (quarantine(sample)) }
            }
        }
    }
}

fn history(runs: &[PipeRun], figure: fn(&PipeRun) -> f64) -> Markup {
    svg::bars(runs.iter().map(|run| Bar {
        value: figure(run),
        status: run.status.to_string(),
        title: format!(
            "{}: {}, {} in {:.1}s",
            format_time(run.started_at),
            run.status,
            counted(run.rows_written, "row"),
            run.seconds
        ),
    }))
}

fn facts(entity_data: &EntityData) -> Markup {
    let about = &entity_data.about;
    let listing = &entity_data.about.listing;
    let steps: Vec<_> = about.interceptors.iter().map(|step| format!("{} ({})", step.name, step.when)).collect();
    let tags: Vec<_> = about.tags.iter().map(|(key, value)| format!("{key}={value}")).collect();
    let lists = [
        ("Key", &about.merge_columns),
        ("Partitions", &about.partition_columns),
        ("Interceptors", &steps),
        ("Tags", &tags),
    ];
    html! {
        dl {
            dt { "Kind" }
            dd { (listing.kind) @if let Some(version) = about.version { ", at version " (version) } }
            @if let Some(location) = &listing.location { dt { "Location" } dd { code { (location) } } }
            @if let Some(pipe) = &listing.pipe {
                dt { "Pipe" }
                dd {
                    code { (pipe) }
                    @if let Some(write) = listing.write { ", " (write) }
                    @if about.incremental.is_some() { ", incremental" }
                }
            }
            @if !listing.inputs.is_empty() { dt { "Inputs" } dd { @for input in &listing.inputs { (link(input)) " " } } }
            @for (label, items) in lists { @if !items.is_empty() { dt { (label) } dd { (items.join(", ")) } } }
            @if let Some(run) = &about.last_run { dt { "Last run" } dd { (run.status) ", " (format_time(run.started_at)) } }
            @if let Some(run) = entity_data.runs.last() {
                dt { "Time" } dd { (history(&entity_data.runs, |run| run.seconds)) (format!(" {:.1}s", run.seconds)) }
                dt { "Written" } dd { (history(&entity_data.runs, |run| run.rows_written as f64)) " " (counted(run.rows_written, "row")) }
            }
        }
    }
}

fn columns(about: &Description) -> Markup {
    let is_traced = about.columns.iter().any(|column| !column.from.is_empty());
    let has_earlier_sources = about.columns.iter().any(|column| column.sources != column.from);
    let names = |names: &[String]| html! { td { @for name in names { div { code { (name) } } } } };
    html! {
        .scroll { table {
            tr { th { "Column" } th { "Type" } @if is_traced { th { "From" } } @if has_earlier_sources { th { "Source" } } }
            @for column in &about.columns {
                tr {
                    td { code { (column.name) } }
                    td .quiet.type title=(column.ty) { (column.ty) @if column.required { ", required" } }
                    @if is_traced { (names(&column.from)) }
                    @if has_earlier_sources { (names(&column.sources)) }
                }
            }
        } }
    }
}

fn checks(entity_data: &EntityData) -> Markup {
    let bar = |check: &CheckRun| Bar {
        value: check.percent_failed(),
        status: check.status.to_string(),
        title: format!(
            "{}: {}, {} of {}",
            format_time(check.started_at),
            check.status,
            thousands(check.rows_failed),
            thousands(check.rows_checked)
        ),
    };
    let has_no_result =
        |name: &String, on: &String| !entity_data.results().any(|check| (&check.name, &check.entity) == (name, on));
    let without_result: Vec<_> =
        entity_data.about.rules.iter().filter(|rule| has_no_result(&rule.name, &rule.entity)).collect();
    html! {
        @if !entity_data.checks.is_empty() || !without_result.is_empty() {
            .scroll { table {
                tr { th { "Check" } th { "On" } th { "Status" } th { "Share failed, by run" } th { "Last result" } }
                @for (results, last) in entity_data.checks.iter().zip(entity_data.results()) {
                    tr {
                        td { code { (last.name) } }
                        td { (link(&last.entity)) }
                        td { (status_label(&last.status.to_string())) }
                        td { (svg::bars(results.iter().map(bar))) }
                        td .message { (last.message.clone().unwrap_or_else(|| format!("{} checked", counted(last.rows_checked, "row")))) }
                    }
                }
                @for rule in without_result {
                    tr { td { code { (rule.name) } } td { (link(&rule.entity)) } td .quiet colspan="3" {
                        @if entity_data.about.listing.pipe.is_some() { "not run yet" } @else { "see the pipes that read it" }
                    } }
                }
            } }
        }
    }
}

fn quarantine(sample: &QuarantineSample) -> Markup {
    let rows = &sample.rows;
    let text = |column: &str, row| {
        rows.column_by_name(column)
            .filter(|values| values.is_valid(row))
            .map(|values| types::display_value(values, row))
    };
    let columns = rows.schema_ref().fields().iter().zip(rows.columns());
    let visible: Vec<_> = columns
        .filter(|(field, _)| ![FAILED_RULES, RUN_ID, fault::ERROR].contains(&field.name().as_str()))
        .filter(|(field, values)| !field.name().starts_with('_') || values.null_count() < values.len())
        .collect();
    html! {
        h3 { (counted(sample.open, "row")) " of " (link(&sample.entity)) " in quarantine" }
        .scroll { table .sample {
            tr { th { "Reason" } @for (field, _) in &visible { th { (field.name()) } } }
            @for row in 0..rows.num_rows() {
                tr {
                    td .reason {
                        (text(FAILED_RULES, row).unwrap_or_default().trim_start_matches('[').trim_end_matches(']'))
                        @if let Some(error) = text(fault::ERROR, row) { ": " (error) }
                    }
                    @for (_, values) in &visible { td .quiet[values.is_null(row)] { (types::display_value(values, row)) } }
                }
            }
        } }
        @if sample.open > rows.num_rows() as u64 {
            p .quiet { "These are the newest. All are in " code { (sample.table) } "." }
        }
    }
}
