//! Checks that all processes of a cluster run one binary. In another binary, a function or the bytes of a plan may mean
//! something else.

use std::sync::LazyLock;

use ballista_core::config::BALLISTA_JOB_NAME;
use ballista_core::extension::SessionConfigExt;
use datafusion::prelude::SessionConfig;
use kindling_base::error::{ErrorKind, Result};
use twox_hash::XxHash3_128;

use super::failure;

/// Ballista has no call for custom requests. So a scheduler refuses a job of this name, and gives its build id as the
/// reason.
pub(super) const BUILD_REQUEST: &str = "which build?";

/// Returns the build id, which is the same for all copies of this binary, stripped or not. Every job carries it as its
/// name.
pub(super) fn id() -> Result<String> {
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
    Err(ErrorKind::Usage.error(format!(
        "{server} runs another binary (build {build}, and this is {caller}); start every process of the cluster from the same one"
    )))
}

/// Lets `server`, which is this process, take a job only from its own build.
pub(super) fn admit(server: &str, job: &SessionConfig) -> datafusion::error::Result<()> {
    match job.ballista_config().settings().get(BALLISTA_JOB_NAME).map_or("unknown", String::as_str) {
        BUILD_REQUEST => Err(ErrorKind::Skip.error(id()?)),
        caller => check(server, &id()?, caller),
    }
    .map_err(failure::pack)
}
