//! DataFusion sessions as Kindling sets them up, and SQL over frames. Nothing here knows of pipes or tables.

pub(crate) mod captured;
pub(crate) mod function;
mod joins;
mod memory;
pub(crate) mod meter;
pub(crate) mod session;
pub(crate) mod sql;
pub(crate) mod sql_macro;
pub(crate) mod sql_place;

/// Planning recurses, and a long pipe outgrows the usual stack.
pub(crate) const STACK_BYTES: usize = 16 << 20;

/// Threads to run pipes on, for a caller that has none.
pub(crate) fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    // A checkpoint starts a hundred threads to read files, each with memory of its own. A stream gives them work in turn,
    // so that none would ever be idle for Tokio's ten seconds.
    let keep_alive = std::time::Duration::from_millis(10);
    tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(STACK_BYTES)
        .thread_keep_alive(keep_alive)
        .build()
}

/// Returns at the next SIGTERM or Ctrl-C.
pub(crate) async fn stop_signal() -> std::io::Result<()> {
    #[cfg(unix)]
    {
        let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
        tokio::select! {
            _ = terminate.recv() => Ok(()),
            interrupted = tokio::signal::ctrl_c() => interrupted,
        }
    }
    #[cfg(not(unix))]
    tokio::signal::ctrl_c().await
}
