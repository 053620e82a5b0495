//! Keeps a cluster to one binary. In another, a function or the bytes of a plan may mean something else.

use std::sync::LazyLock;

use ballista_core::config::BALLISTA_JOB_NAME;
use ballista_core::extension::SessionConfigExt;
use datafusion::prelude::SessionConfig;
use twox_hash::XxHash3_128;

use super::failure;
use crate::error::{Kind, Result};

/// Ballista has no call that asks a scheduler anything of ours. So it refuses a job of this name, with its build as the reason.
pub(super) const QUESTION: &str = "which build?";

/// The same for all copies of this binary, stripped or not. Every job carries it as its name.
pub(super) fn own() -> Result<String> {
    static BUILD: LazyLock<Result<u128>> = LazyLock::new(|| match buildid::build_id() {
        Some(id) => Ok(XxHash3_128::oneshot(id)),
        None => Ok(XxHash3_128::oneshot(&std::fs::read(std::env::current_exe()?)?)),
    });
    Ok(format!("{:016x}", BUILD.clone()? as u64))
}

/// Checks that the build of `server` is the one that its `caller` has.
pub(super) fn check(server: &str, build: &str, caller: &str) -> Result<()> {
    if build == caller {
        return Ok(());
    }
    Err(Kind::Usage.error(format!(
        "{server} runs another binary (build {build}, and this is {caller}); start every process of the cluster from the same one"
    )))
}

/// Lets `server`, which is this process, take a job only from its own build.
pub(super) fn admit(server: &str, job: &SessionConfig) -> datafusion::error::Result<()> {
    match job.ballista_config().settings().get(BALLISTA_JOB_NAME).map_or("unknown", String::as_str) {
        QUESTION => Err(Kind::Skip.error(own()?)),
        caller => check(server, &own()?, caller),
    }
    .map_err(failure::pack)
}
