//! Writes to standard output and standard error. Control characters in the data are escaped, so that a terminal does
//! not act on them.

use std::io::{self, IsTerminal, Write};

use indicatif::MultiProgress;
use kindling_base::error::Error;
use kindling_base::secrets::redact;
use kindling_core::words::printable;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::prelude::*;

use super::args::{Format, GlobalArgs};
use crate::report::logs::{CHECKS_TARGET, PIPES_TARGET};

/// Whether `error` means that the reader of standard output has closed it, as `head` does.
pub(super) fn is_closed_pipe(error: &Error) -> bool {
    kindling_base::error::causes(error)
        .any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe))
}

/// Prints text for people, with control characters escaped.
pub(super) fn print(text: &str) -> io::Result<()> {
    io::stdout().write_all(printable(text, true).as_bytes())
}

/// Prints CSV or JSON. It is escaped only on a terminal; a file or a pipe gets the exact bytes.
pub(super) fn print_data(bytes: &[u8]) -> io::Result<()> {
    if io::stdout().is_terminal() { print(&String::from_utf8_lossy(bytes)) } else { io::stdout().write_all(bytes) }
}

/// Writes to standard error, with secrets redacted. A failed write is ignored, so that the work goes on.
pub(super) fn print_error(text: &str) {
    let _ = io::stderr().write_all(printable(&redact(text), true).as_bytes());
}

/// Sends `tracing` events to standard error, above the `bars` if there are any. For a stream, the events of single
/// batches are left out, since it logs totals.
pub(super) fn init_logging(common: &GlobalArgs, bars: Option<MultiProgress>, is_stream: bool) {
    // Libraries log routine events, such as a lost race to commit, as warnings and errors.
    let libraries = ["deltalake", "buoyant_kernel", "delta_kernel", "datafusion", "object_store", "aws"];
    let level = if common.verbose { LevelFilter::DEBUG } else { LevelFilter::INFO };
    // On a terminal the summary follows at once, and has the checks too.
    let summarized = !common.verbose && (is_stream || common.format == Format::Table && io::stderr().is_terminal());
    let targets = Targets::new()
        .with_default(LevelFilter::INFO)
        .with_targets(libraries.map(|name| (name, LevelFilter::OFF)))
        // Ballista warns whenever a reader stops early, and about each stage that has no metrics.
        .with_targets(
            ["ballista_core", "ballista_executor::flight_service", "ballista_scheduler::display"]
                .map(|name| (name, LevelFilter::OFF)),
        )
        .with_targets(
            ["kindling_base", "kindling_connectors", "kindling_formats", "kindling_runtime"].map(|name| (name, level)),
        )
        .with_target(PIPES_TARGET, if bars.is_some() || (is_stream && summarized) { LevelFilter::OFF } else { level })
        .with_target(CHECKS_TARGET, if summarized { LevelFilter::OFF } else { level });
    let events =
        filter_fn(move |metadata| metadata.is_event() && targets.would_enable(metadata.target(), metadata.level()));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(move || LogWriter(bars.clone()))
        .with_ansi(false)
        .with_target(false)
        .without_time()
        .log_internal_errors(false);
    // The program may have installed a subscriber of its own.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines.with_filter(events)));
}

/// Writes log events to standard error, above the progress bars. `tracing` passes each event in one call.
struct LogWriter(Option<MultiProgress>);

impl Write for LogWriter {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let write = || print_error(&String::from_utf8_lossy(event));
        self.0.as_ref().map_or_else(write, |bars| bars.suspend(write));
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
