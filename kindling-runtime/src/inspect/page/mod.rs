//! The report: one HTML page that needs nothing but itself.
//!
//! `maud` escapes every value. The page's policy also forbids all requests, and any script but its own.

mod entity;
mod facts;
mod layout;
mod svg;

use std::sync::Arc;

use chrono::{DateTime, Utc};
use kindling_base::error::Result;
use kindling_core::report::{CheckStatus, Status};
use kindling_core::words::{counted, thousands};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::facts::{EntityData, PageData};
use self::svg::Badge;
use crate::context::RunContext;

/// If there are at most this many entities, their sections start expanded.
const MAX_EXPANDED_ENTITIES: usize = 8;
const STATUSES: [&str; 7] = ["failed", "warning", "skipped", "succeeded", "unchanged", "new", "source"];

/// Renders the page for what `run` has selected. `with_upstream` has selected the upstream pipes too.
pub(crate) async fn render(run: &Arc<RunContext>, with_upstream: &Arc<RunContext>) -> Result<String> {
    Ok(page(&PageData::gather(run, with_upstream).await?).into_string())
}

fn page(facts: &PageData) -> Markup {
    let nonce = uuid::Uuid::new_v4().simple();
    let badges: Vec<_> = facts.entities.iter().map(badge).collect();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy"
                    content=(format!("default-src 'none'; img-src data:; style-src 'nonce-{nonce}'; script-src 'nonce-{nonce}'"));
                link rel="icon" href="data:,";
                title { (facts.name) " · Kindling" }
                style nonce=(nonce) { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header { h1 { (facts.name) } span .quiet { "Kindling report, " (format_time(Utc::now())) } }
                (tiles(facts))
                (attention(facts))
                section {
                    .heading {
                        h2 { "Graph" }
                        .legend {
                            @for status in STATUSES.into_iter().filter(|status| badges.iter().any(|badge| badge.status == *status)) {
                                (status_label(status))
                            }
                        }
                        button #fit type="button" hidden { "Fit to page" }
                    }
                    .canvas { (svg::graph(&facts.diagram, &badges)) }
                }
                section {
                    .heading { h2 { "Entities" } input #filter type="search" placeholder="Filter by name, column or status" aria-label="Filter"; }
                    .entities {
                        @for entity_data in &facts.entities {
                            (entity::section(entity_data, facts.entities.len() <= MAX_EXPANDED_ENTITIES && entity_data.about.listing.pipe.is_some()))
                        }
                    }
                }
                (runs(facts))
                script nonce=(nonce) { (PreEscaped(include_str!("page.js"))) }
            }
        }
    }
}

fn badge(entity_data: &EntityData) -> Badge {
    let about = &entity_data.about;
    let status = entity_data.status();
    let caption = match (about.rows, status.as_str()) {
        (_, "failed" | "skipped") => status.clone(),
        (Some(rows), _) => counted(rows, "row"),
        (None, _) => about.listing.kind.clone(),
    };
    let caption = match entity_data.open_rows() {
        0 => caption,
        open => format!("{caption} · {} quarantined", thousands(open)),
    };
    Badge { status, caption }
}

fn tiles(facts: &PageData) -> Markup {
    let last_runs = || facts.entities.iter().filter_map(|entity_data| entity_data.about.last_run.as_ref());
    let pipes = facts.entities.iter().filter(|entity_data| entity_data.about.listing.pipe.is_some()).count();
    let up_to_date = last_runs().filter(|run| matches!(run.status, Status::Succeeded | Status::Unchanged)).count();
    let failed = last_runs().filter(|run| run.status == Status::Failed).count();
    let checks =
        |status| facts.entities.iter().flat_map(EntityData::results).filter(|check| check.status == status).count();
    let all_checks = facts.entities.iter().flat_map(EntityData::results).count();
    let with_quarantine = facts.entities.iter().filter(|entity_data| entity_data.open_rows() > 0).count();
    let tile = |label: &str, figure: Markup, note: String| html! { .tile { .quiet { (label) } .figure { (figure) } .quiet { (note) } } };
    html! {
        .tiles {
            @match facts.trends.runs.first() {
                Some(run) => (tile("Last run", html! { span .(run.status) { (run.status) } }, format!("{}, in {:.1}s", format_time(run.started_at), run.seconds))),
                None => (tile("Last run", html! { "none yet" }, String::new())),
            }
            (tile("Pipes up to date", html! { (up_to_date) " of " (pipes) }, format!("{failed} failed")))
            (tile("Checks passed", html! { (checks(CheckStatus::Passed)) " of " (all_checks) },
                format!("{} failed, {}", checks(CheckStatus::Failed), counted(checks(CheckStatus::Warning) as u64, "warning"))))
            (tile("Rows in quarantine", html! { (thousands(facts.entities.iter().map(EntityData::open_rows).sum())) },
                format!("from {}", counted(with_quarantine as u64, "pipe"))))
        }
    }
}

/// Lists the failures, and the figures that are unusual for their pipes.
fn attention(facts: &PageData) -> Markup {
    let mut items: Vec<(&str, &str, String)> = Vec::new();
    for entity_data in &facts.entities {
        let id = entity_data.about.listing.id.as_str();
        match entity_data.about.last_run.as_ref().filter(|run| run.status == Status::Failed) {
            Some(run) => items.push(("failed", id, run.message.clone().unwrap_or_default())),
            None => {
                items.extend(entity_data.results().filter(|check| check.status == CheckStatus::Failed).map(|check| {
                    ("failed", id, format!("{}: {}", check.name, check.message.as_deref().unwrap_or_default()))
                }))
            }
        }
        let anomalies = facts
            .trends
            .anomalies
            .iter()
            .filter(|anomaly| entity_data.about.listing.pipe.as_ref() == Some(&anomaly.pipe));
        items.extend(anomalies.map(|anomaly| ("unusual", id, anomaly.message.clone())));
    }
    items.sort_by_key(|(status, ..)| *status);
    html! {
        @if !items.is_empty() {
            section {
                h2 { "Needs a look" }
                table .attention {
                    @for (status, id, message) in items {
                        tr { td { (status_label(status)) } td { (link(id)) } td .message { (message) } }
                    }
                }
            }
        }
    }
}

fn runs(facts: &PageData) -> Markup {
    html! {
        @if !facts.trends.runs.is_empty() {
            section {
                h2 { "Recent runs" }
                .scroll { table .card {
                    tr { th { "Started" } th { "Status" } @for name in ["Time", "Pipes", "Failed", "Written", "Dropped", "Quarantined"] { th .n { (name) } } th { "Run" } }
                    @for run in &facts.trends.runs {
                        tr {
                            td { (format_time(run.started_at)) }
                            td { (status_label(&run.status.to_string())) }
                            td .n { (format!("{:.1}s", run.seconds)) }
                            @for count in [run.pipes, run.pipes_failed, run.rows_written, run.rows_dropped, run.rows_quarantined] {
                                td .n { (thousands(count)) }
                            }
                            td .quiet { code { (run.run_id) } }
                        }
                    }
                } }
            }
        }
    }
}

fn status_label(status: &str) -> Markup {
    html! { span .pill.(status) { @if status == "new" { "not run yet" } @else { (status) } } }
}

fn link(id: &str) -> Markup {
    html! { a href=(format!("#{id}")) { code { (id) } } }
}

fn format_time(time: DateTime<Utc>) -> String {
    time.format("%Y-%m-%d %H:%M UTC").to_string()
}
