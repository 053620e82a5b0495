//! The report: one HTML page that needs nothing but itself.
//!
//! `maud` escapes every value. The page's policy also forbids all requests, and any script but its own.

mod entity;
mod facts;
mod layout;
mod svg;

use std::sync::Arc;

use chrono::{DateTime, Utc};
use kindling_core::report::{CheckStatus, Status};
use kindling_core::words::{counted, thousands};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::facts::{Facts, Subject};
use self::svg::Badge;
use crate::error::Result;
use crate::run::RunState;

/// With no more entities than this, each is shown open.
const FEW: usize = 8;
const STATUSES: [&str; 7] = ["failed", "warning", "skipped", "succeeded", "unchanged", "new", "source"];

/// The page for what `run` has selected. `whole` has also selected what is upstream.
pub(crate) async fn render(run: &Arc<RunState>, whole: &Arc<RunState>) -> Result<String> {
    Ok(page(&Facts::gather(run, whole).await?).into_string())
}

fn page(facts: &Facts) -> Markup {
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
                header { h1 { (facts.name) } span .quiet { "Kindling report, " (moment(Utc::now())) } }
                (tiles(facts))
                (attention(facts))
                section {
                    .heading {
                        h2 { "Graph" }
                        .legend {
                            @for status in STATUSES.into_iter().filter(|status| badges.iter().any(|badge| badge.status == *status)) {
                                (pill(status))
                            }
                        }
                        button #fit type="button" hidden { "Fit to page" }
                    }
                    .canvas { (svg::graph(&facts.diagram, &badges)) }
                }
                section {
                    .heading { h2 { "Entities" } input #filter type="search" placeholder="Filter by name, column or status" aria-label="Filter"; }
                    .entities {
                        @for subject in &facts.entities {
                            (entity::section(subject, facts.entities.len() <= FEW && subject.about.listing.pipe.is_some()))
                        }
                    }
                }
                (runs(facts))
                script nonce=(nonce) { (PreEscaped(include_str!("page.js"))) }
            }
        }
    }
}

fn badge(subject: &Subject) -> Badge {
    let (about, status) = (&subject.about, subject.status());
    let caption = match (about.rows, status.as_str()) {
        (_, "failed" | "skipped") => status.clone(),
        (Some(rows), _) => counted(rows, "row"),
        (None, _) => about.listing.kind.clone(),
    };
    let caption = match subject.open_rows() {
        0 => caption,
        open => format!("{caption} · {} quarantined", thousands(open)),
    };
    Badge { status, caption }
}

fn tiles(facts: &Facts) -> Markup {
    let last_runs = || facts.entities.iter().filter_map(|subject| subject.about.last_run.as_ref());
    let pipes = facts.entities.iter().filter(|subject| subject.about.listing.pipe.is_some()).count();
    let sound = last_runs().filter(|run| matches!(run.status, Status::Succeeded | Status::Unchanged)).count();
    let failed = last_runs().filter(|run| run.status == Status::Failed).count();
    let checks =
        |status| facts.entities.iter().flat_map(Subject::results).filter(|check| check.status == status).count();
    let all_checks = facts.entities.iter().flat_map(Subject::results).count();
    let holding = facts.entities.iter().filter(|subject| subject.open_rows() > 0).count();
    let tile = |label: &str, figure: Markup, note: String| html! { .tile { .quiet { (label) } .figure { (figure) } .quiet { (note) } } };
    html! {
        .tiles {
            @match facts.trends.runs.first() {
                Some(run) => (tile("Last run", html! { span .(run.status) { (run.status) } }, format!("{}, in {:.1}s", moment(run.started_at), run.seconds))),
                None => (tile("Last run", html! { "none yet" }, String::new())),
            }
            (tile("Pipes up to date", html! { (sound) " of " (pipes) }, format!("{failed} failed")))
            (tile("Checks passed", html! { (checks(CheckStatus::Passed)) " of " (all_checks) },
                format!("{} failed, {}", checks(CheckStatus::Failed), counted(checks(CheckStatus::Warning) as u64, "warning"))))
            (tile("Rows in quarantine", html! { (thousands(facts.entities.iter().map(Subject::open_rows).sum())) },
                format!("from {}", counted(holding as u64, "pipe"))))
        }
    }
}

/// Failures, and figures that are unusual for their pipes.
fn attention(facts: &Facts) -> Markup {
    let mut items: Vec<(&str, &str, String)> = Vec::new();
    for subject in &facts.entities {
        let id = subject.about.listing.id.as_str();
        match subject.about.last_run.as_ref().filter(|run| run.status == Status::Failed) {
            Some(run) => items.push(("failed", id, run.message.clone().unwrap_or_default())),
            None => items.extend(subject.results().filter(|check| check.status == CheckStatus::Failed).map(|check| {
                ("failed", id, format!("{}: {}", check.name, check.message.as_deref().unwrap_or_default()))
            })),
        }
        let odd =
            facts.trends.anomalies.iter().filter(|anomaly| subject.about.listing.pipe.as_ref() == Some(&anomaly.pipe));
        items.extend(odd.map(|anomaly| ("unusual", id, anomaly.message.clone())));
    }
    items.sort_by_key(|(status, ..)| *status);
    html! {
        @if !items.is_empty() {
            section {
                h2 { "Needs a look" }
                table .attention {
                    @for (status, id, message) in items {
                        tr { td { (pill(status)) } td { (link(id)) } td .message { (message) } }
                    }
                }
            }
        }
    }
}

fn runs(facts: &Facts) -> Markup {
    html! {
        @if !facts.trends.runs.is_empty() {
            section {
                h2 { "Recent runs" }
                .scroll { table .card {
                    tr { th { "Started" } th { "Status" } @for name in ["Time", "Pipes", "Failed", "Written", "Dropped", "Quarantined"] { th .n { (name) } } th { "Run" } }
                    @for run in &facts.trends.runs {
                        tr {
                            td { (moment(run.started_at)) }
                            td { (pill(&run.status.to_string())) }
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

fn pill(status: &str) -> Markup {
    html! { span .pill.(status) { @if status == "new" { "not run yet" } @else { (status) } } }
}

fn link(id: &str) -> Markup {
    html! { a href=(format!("#{id}")) { code { (id) } } }
}

fn moment(at: DateTime<Utc>) -> String {
    at.format("%Y-%m-%d %H:%M UTC").to_string()
}
