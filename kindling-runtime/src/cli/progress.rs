//! Shows a progress line for each running pipe on a terminal.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Mutex;
use std::time::Duration;

use console::{Term, style};
use indicatif::{MultiProgress, ProgressBar, ProgressState, ProgressStyle};
use kindling_base::Locked;
use kindling_core::report::Status;
use kindling_core::signal::Signal;
use kindling_core::words::{counted, thousands};

use crate::engine::meter::Meters;
use crate::pipeline::Pipeline;
use crate::report::logs::outcome_text;

const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

/// Returns the progress bars, if standard error is a terminal that can redraw them.
pub(super) fn bars() -> Option<MultiProgress> {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    (Term::stderr().is_term() && !is_dumb).then(MultiProgress::new)
}

/// Adds a listener to `pipeline` that keeps a bar for each running pipe.
pub(super) fn show(mut pipeline: Pipeline, bars: MultiProgress) -> Pipeline {
    let meters = pipeline.setup.meters.insert(Meters::default()).clone();
    let width = pipeline.registry.pipes.iter().map(|pipe| pipe.id.chars().count()).max().unwrap_or(0).min(40);
    let running = Mutex::new(HashMap::new());
    pipeline.listener(move |signal| match signal {
        Signal::BeforePipe(event) => {
            let bar = bars.add(line(&meters, &event.pipe).with_prefix(format!("{:width$}", event.pipe)));
            bar.enable_steady_tick(REDRAW_INTERVAL);
            running.locked().insert(event.pipe.clone(), bar);
        }
        Signal::AfterPipe(pipe) => {
            if let Some(bar) = running.locked().remove(&pipe.id) {
                bar.finish_and_clear();
                bars.remove(&bar);
            }
            meters.locked().remove(&pipe.id);
            let mark = match pipe.status {
                Status::Succeeded => style("✓").green(),
                Status::Failed => style("✗").red(),
                Status::Skipped => style("-").yellow(),
                _ => style("=").dim(),
            };
            let line = format!("{} {:width$}  {}", mark.for_stderr(), pipe.id, outcome_text(pipe));
            let _ = bars.suspend(|| Term::stderr().write_line(&line));
        }
        _ => {}
    })
}

fn line(meters: &Meters, pipe: &str) -> ProgressBar {
    let meters = meters.clone();
    let pipe = pipe.to_owned();
    let figures = move |state: &ProgressState, out: &mut dyn Write| {
        let rows = meters.locked().get(&pipe).map_or(0, |meter| meter.rows());
        let seconds = state.elapsed().as_secs_f64();
        let rate = thousands((rows as f64 / seconds.max(REDRAW_INTERVAL.as_secs_f64())) as u64);
        let _ = write!(out, "{:>16} read  {rate:>10}/s  {seconds:.1}s", counted(rows, "row"));
    };
    let style =
        ProgressStyle::with_template("{spinner:.cyan} {prefix:.bold}  {figures}").expect("the template is valid");
    ProgressBar::new_spinner().with_style(style.with_key("figures", figures).tick_chars("⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏ "))
}
