//! Stops a command on Ctrl-C or SIGTERM.

use crate::pipeline::Pipeline;

/// What the user is told when a run is stopped.
pub(super) const COMMITS_FINISH: &str = "a commit that has begun will finish";

/// Makes the first Ctrl-C or SIGTERM stop the run cleanly and log `consequence`. A second one ends the process, which
/// is safe too.
pub(super) fn stop_on_signal(pipeline: &Pipeline, consequence: &'static str) {
    let interrupt = pipeline.interrupt.clone();
    tokio::spawn(async move {
        crate::engine::stop_signal().await?;
        tracing::warn!("stopping; {consequence}");
        interrupt.cancel();
        crate::engine::stop_signal().await.map(|()| std::process::exit(1))
    });
}
