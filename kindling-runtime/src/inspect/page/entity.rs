//! One entity's part of the page.

use kindling_core::words::{counted, thousands};
use maud::{Markup, html};

use super::facts::{Sample, Subject};
use super::svg::{self, Bar};
use super::{link, moment, pill};
use crate::commit::quarantine::RUN_ID;
use crate::history::{CheckRun, PipeRun};
use crate::inspect::Description;
use crate::rules::FAILED_RULES;
use crate::source::fault;
use crate::types;

pub(super) fn section(subject: &Subject, open: bool) -> Markup {
    let (about, listing, status) = (&subject.about, &subject.about.listing, subject.status());
    let columns = about.columns.iter().map(|column| &column.name);
    let words = [&listing.id, &status].into_iter().chain(&listing.pipe).chain(columns).map(|word| word.to_lowercase());
    html! {
        details id=(listing.id) open[open] data-words=(words.collect::<Vec<_>>().join(" ")) {
            summary {
                code .name { (listing.id) }
                span { (pill(&status)) }
                span .quiet.line { (listing.description.as_deref().and_then(|text| text.lines().next()).unwrap_or_default()) }
                span .n { (about.rows.map(|rows| counted(rows, "row")).unwrap_or_default()) }
                span .n { (history(&subject.runs, |run| run.rows_written as f64)) }
            }
            .body {
                @if let Some(run) = &about.last_run {
                    @if let Some(message) = &run.message { p .message.note.(run.status) { (message) } }
                }
                @for warning in &about.warnings { p .message.note.warning { (warning) } }
                .halves { (facts(subject)) (self::columns(about)) }
                (checks(subject))
                @for sample in &subject.quarantines { (quarantine(sample)) }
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
            moment(run.started_at),
            run.status,
            counted(run.rows_written, "row"),
            run.seconds
        ),
    }))
}

fn facts(subject: &Subject) -> Markup {
    let (about, listing) = (&subject.about, &subject.about.listing);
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
            @if let Some(run) = &about.last_run { dt { "Last run" } dd { (run.status) ", " (moment(run.started_at)) } }
            @if let Some(run) = subject.runs.last() {
                dt { "Time" } dd { (history(&subject.runs, |run| run.seconds)) (format!(" {:.1}s", run.seconds)) }
                dt { "Written" } dd { (history(&subject.runs, |run| run.rows_written as f64)) " " (counted(run.rows_written, "row")) }
            }
        }
    }
}

fn columns(about: &Description) -> Markup {
    let is_traced = about.columns.iter().any(|column| !column.from.is_empty());
    let goes_further = about.columns.iter().any(|column| column.sources != column.from);
    let names = |names: &[String]| html! { td { @for name in names { div { code { (name) } } } } };
    html! {
        .scroll { table {
            tr { th { "Column" } th { "Type" } @if is_traced { th { "From" } } @if goes_further { th { "Source" } } }
            @for column in &about.columns {
                tr {
                    td { code { (column.name) } }
                    td .quiet.type title=(column.ty) { (column.ty) @if column.required { ", required" } }
                    @if is_traced { (names(&column.from)) }
                    @if goes_further { (names(&column.sources)) }
                }
            }
        } }
    }
}

fn checks(subject: &Subject) -> Markup {
    let bar = |check: &CheckRun| Bar {
        value: check.percent_failed(),
        status: check.status.to_string(),
        title: format!(
            "{}: {}, {} of {}",
            moment(check.started_at),
            check.status,
            thousands(check.rows_failed),
            thousands(check.rows_checked)
        ),
    };
    let is_unmade =
        |name: &String, on: &String| !subject.results().any(|check| (&check.name, &check.entity) == (name, on));
    let unmade: Vec<_> = subject.about.rules.iter().filter(|rule| is_unmade(&rule.name, &rule.entity)).collect();
    html! {
        @if !subject.checks.is_empty() || !unmade.is_empty() {
            .scroll { table {
                tr { th { "Check" } th { "On" } th { "Status" } th { "Share failed, by run" } th { "Last result" } }
                @for (results, last) in subject.checks.iter().zip(subject.results()) {
                    tr {
                        td { code { (last.name) } }
                        td { (link(&last.entity)) }
                        td { (pill(&last.status.to_string())) }
                        td { (svg::bars(results.iter().map(bar))) }
                        td .message { (last.message.clone().unwrap_or_else(|| format!("{} checked", counted(last.rows_checked, "row")))) }
                    }
                }
                @for rule in unmade {
                    tr { td { code { (rule.name) } } td { (link(&rule.entity)) } td .quiet colspan="3" {
                        @if subject.about.listing.pipe.is_some() { "not run yet" } @else { "see the pipes that read it" }
                    } }
                }
            } }
        }
    }
}

fn quarantine(sample: &Sample) -> Markup {
    let rows = &sample.rows;
    let text = |column: &str, row| {
        rows.column_by_name(column).filter(|values| values.is_valid(row)).map(|values| types::shown(values, row))
    };
    let columns = rows.schema_ref().fields().iter().zip(rows.columns());
    let shown: Vec<_> = columns
        .filter(|(field, _)| ![FAILED_RULES, RUN_ID, fault::ERROR].contains(&field.name().as_str()))
        .filter(|(field, values)| !field.name().starts_with('_') || values.null_count() < values.len())
        .collect();
    html! {
        h3 { (counted(sample.open, "row")) " of " (link(&sample.entity)) " in quarantine" }
        .scroll { table .sample {
            tr { th { "Reason" } @for (field, _) in &shown { th { (field.name()) } } }
            @for row in 0..rows.num_rows() {
                tr {
                    td .reason {
                        (text(FAILED_RULES, row).unwrap_or_default().trim_start_matches('[').trim_end_matches(']'))
                        @if let Some(error) = text(fault::ERROR, row) { ": " (error) }
                    }
                    @for (_, values) in &shown { td .quiet[values.is_null(row)] { (types::shown(values, row)) } }
                }
            }
        } }
        @if sample.open > rows.num_rows() as u64 {
            p .quiet { "These are the newest. All are in " code { (sample.table) } "." }
        }
    }
}
