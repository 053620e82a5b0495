//! On a terminal, a live line for each running pipe.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Mutex;
use std::time::Duration;

use console::{Term, style};
use indicatif::{MultiProgress, ProgressBar, ProgressState, ProgressStyle};
use kindling_core::report::Status;
use kindling_core::signal::Signal;
use kindling_core::words::{counted, thousands};

use crate::Locked;
use crate::engine::meter::Meters;
use crate::observe::logs::ending;
use crate::pipeline::Pipeline;

const REDRAW: Duration = Duration::from_millis(100);

/// The lines, if standard error is a terminal that can redraw them.
pub(super) fn bars() -> Option<MultiProgress> {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    (Term::stderr().is_term() && !is_dumb).then(MultiProgress::new)
}

pub(super) fn show(mut pipeline: Pipeline, bars: MultiProgress) -> Pipeline {
    let meters = pipeline.setup.meters.insert(Meters::default()).clone();
    let width = pipeline.registry.pipes.iter().map(|pipe| pipe.id.chars().count()).max().unwrap_or(0).min(40);
    let running = Mutex::new(HashMap::new());
    pipeline.listener(move |signal| match signal {
        Signal::BeforePipe(event) => {
            let bar = bars.add(line(&meters, &event.pipe).with_prefix(format!("{:width$}", event.pipe)));
            bar.enable_steady_tick(REDRAW);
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
            let line = format!("{} {:width$}  {}", mark.for_stderr(), pipe.id, ending(pipe));
            let _ = bars.suspend(|| Term::stderr().write_line(&line));
        }
        _ => {}
    })
}

fn line(meters: &Meters, pipe: &str) -> ProgressBar {
    let (meters, pipe) = (meters.clone(), pipe.to_owned());
    let figures = move |state: &ProgressState, out: &mut dyn Write| {
        let (rows, seconds) =
            (meters.locked().get(&pipe).map_or(0, |meter| meter.rows()), state.elapsed().as_secs_f64());
        let rate = thousands((rows as f64 / seconds.max(REDRAW.as_secs_f64())) as u64);
        let _ = write!(out, "{:>16} read  {rate:>10}/s  {seconds:.1}s", counted(rows, "row"));
    };
    let style =
        ProgressStyle::with_template("{spinner:.cyan} {prefix:.bold}  {figures}").expect("the template is valid");
    ProgressBar::new_spinner().with_style(style.with_key("figures", figures).tick_chars("⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏ "))
}
