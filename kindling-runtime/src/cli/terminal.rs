//! Standard output and standard error. Text from the data must not be obeyed by a terminal.

use std::io::{self, IsTerminal, Write};

use indicatif::MultiProgress;
use kindling_core::words::printable;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::prelude::*;

use super::args::{Common, Format};
use crate::error::Error;
use crate::observe::logs::{CHECKS, PIPES};
use crate::secrets::redact;

/// Whether the reader of our output has had enough, as `head` does.
pub(super) fn is_closed_pipe(error: &Error) -> bool {
    crate::error::causes(error)
        .any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe))
}

/// Prints lines that are for people.
pub(super) fn print(text: &str) -> io::Result<()> {
    io::stdout().write_all(printable(text, true).as_bytes())
}

/// Prints CSV or JSON, which a file or a pipe gets exactly.
pub(super) fn print_data(bytes: &[u8]) -> io::Result<()> {
    if io::stdout().is_terminal() { print(&String::from_utf8_lossy(bytes)) } else { io::stdout().write_all(bytes) }
}

/// Writes lines to standard error. If nobody reads that any more, the work still goes on.
pub(super) fn tell(text: &str) {
    let _ = io::stderr().write_all(printable(&redact(text), true).as_bytes());
}

/// Sends `tracing` events to standard error, above the `bars` if there are any. A stream sums
/// up its batches by itself.
pub(super) fn log(common: &Common, bars: Option<MultiProgress>, is_stream: bool) {
    // Libraries log routine events, such as a lost race to commit, as warnings and errors.
    let libraries = ["deltalake", "buoyant_kernel", "delta_kernel", "datafusion", "object_store", "aws"];
    let level = if common.verbose { LevelFilter::DEBUG } else { LevelFilter::INFO };
    // On a terminal the summary follows at once, and has the checks too.
    let summarized = !common.verbose && (is_stream || common.format == Format::Table && io::stderr().is_terminal());
    let targets = Targets::new()
        .with_default(LevelFilter::INFO)
        .with_targets(libraries.map(|name| (name, LevelFilter::OFF)))
        // Ballista complains whenever a reader has had enough, and of each stage that it has no metrics to show for.
        .with_targets(
            ["ballista_core", "ballista_executor::flight_service", "ballista_scheduler::display"]
                .map(|name| (name, LevelFilter::OFF)),
        )
        .with_target("kindling_runtime", level)
        .with_target(PIPES, if bars.is_some() || (is_stream && summarized) { LevelFilter::OFF } else { level })
        .with_target(CHECKS, if summarized { LevelFilter::OFF } else { level });
    let events = filter_fn(move |about| about.is_event() && targets.would_enable(about.target(), about.level()));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(move || Line(bars.clone()))
        .with_ansi(false)
        .with_target(false)
        .without_time()
        .log_internal_errors(false);
    // The program may have installed a subscriber of its own.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines.with_filter(events)));
}

/// Takes one event, which `tracing` writes whole.
struct Line(Option<MultiProgress>);

impl Write for Line {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let write = || tell(&String::from_utf8_lossy(event));
        self.0.as_ref().map_or_else(write, |bars| bars.suspend(write));
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
