//! The calls to a scheduler. Ballista's own client neither cancels a job that is dropped nor says why it cannot connect.

use std::collections::BTreeMap;
use std::time::Duration;

use ballista_core::client::BallistaClient;
use ballista_core::config::BALLISTA_JOB_NAME;
use ballista_core::serde::protobuf::execute_query_params::Query;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobStatusParams, KeyValuePair, PartitionLocation,
    execute_query_result, job_status,
};
use futures::TryStreamExt;
use kindling_base::error::{self, Error, ErrorKind, Result};
use kindling_base::exec::spool::Spool;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;
use tonic::transport::{Channel, Endpoint};

use super::{MAX_MESSAGE_BYTES, build, failure};

/// How long a scheduler may take to answer at first, and to get its first executor.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a scheduler may take over any later call. Receiving a large plan is the slowest.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a job waits for an executor once all are lost. It is a little more than the scheduler's own limit.
const NO_EXECUTORS_TIMEOUT: Duration = Duration::from_secs(40);
const POLL_INTERVAL: std::ops::Range<Duration> = Duration::from_millis(2)..Duration::from_millis(500);

/// A client of one scheduler.
#[derive(Clone)]
pub(super) struct Scheduler {
    address: String,
    client: SchedulerGrpcClient<Channel>,
    /// The calls in flight that cancel jobs or delete their data.
    cleanup_calls: TaskTracker,
}

/// A job that was submitted. Dropping it cancels it, and frees the executors' disks.
pub(super) struct Job {
    scheduler: Scheduler,
    id: String,
    has_ended: bool,
}

/// The host and the port of `address`.
pub(super) fn split(address: &str) -> Result<(&str, u16)> {
    let parts = address.rsplit_once(':').filter(|(host, _)| !host.is_empty() && !host.contains('/'));
    let parts = parts.and_then(|(host, port)| Some((host, port.parse().ok()?)));
    parts.ok_or_else(|| {
        ErrorKind::Usage.error(format!("`{address}` is no address; write HOST:PORT, such as 127.0.0.1:50050"))
    })
}

impl Scheduler {
    /// Makes a client, which connects at its first call.
    pub(super) fn at(address: &str) -> Result<Self> {
        split(address)?;
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| ErrorKind::Usage.error(format!("`{address}` is no address: {error}")))?;
        let channel = endpoint.connect_timeout(CONNECT_TIMEOUT).timeout(CALL_TIMEOUT).connect_lazy();
        let client = SchedulerGrpcClient::new(channel)
            .max_encoding_message_size(MAX_MESSAGE_BYTES)
            .max_decoding_message_size(MAX_MESSAGE_BYTES);
        Ok(Self { address: address.to_owned(), client, cleanup_calls: TaskTracker::new() })
    }

    fn unreachable(&self, why: impl std::fmt::Display) -> Error {
        ErrorKind::Unreachable.error(format!(
            "cannot reach the scheduler {self} ({why}); correct the address, or start it with `cluster scheduler --listen {}`",
            self.address
        ))
    }

    fn failed(&self, status: tonic::Status) -> Error {
        failure::unpack(status.message()).unwrap_or_else(|| self.unreachable(error::root_cause(&status)))
    }

    /// Checks that the scheduler answers, and runs the same build as this process.
    pub(super) async fn handshake(&self) -> Result<()> {
        let name = KeyValuePair { key: BALLISTA_JOB_NAME.into(), value: Some(build::BUILD_REQUEST.into()) };
        match timeout(CONNECT_TIMEOUT, self.send(Vec::new(), vec![name])).await {
            Ok(Err(answer)) if answer.kind() == ErrorKind::Skip => {
                build::check("the scheduler", &answer.to_string(), &build::id()?)
            }
            Ok(Err(error)) => Err(error),
            Ok(Ok(_)) => {
                Err(ErrorKind::Usage
                    .error(format!("{self} is no Kindling scheduler; start one with `cluster scheduler`")))
            }
            Err(_) => Err(self.unreachable("it does not answer")),
        }
    }

    /// Waits until the scheduler has an executor, and returns how many it has.
    pub(super) async fn await_executors(&self) -> Result<u64> {
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        while Instant::now() < deadline {
            match self.executors().await? {
                0 => sleep(Duration::from_millis(100)).await,
                count => return Ok(count),
            }
        }
        Err(self.lacks_executors("has no executor"))
    }

    async fn executors(&self) -> Result<u64> {
        let client = reqwest::Client::builder().no_proxy().timeout(CONNECT_TIMEOUT).build().map_err(Error::other)?;
        let answer = async { client.get(format!("http://{}/readyz", self.address)).send().await?.text().await };
        let answer = answer.await.map_err(|error| self.unreachable(error::with_causes(&error)))?;
        Ok(answer.strip_prefix("ready: ").and_then(|rest| rest.split(' ').next()?.parse().ok()).unwrap_or(0))
    }

    fn lacks_executors(&self, how: &str) -> Error {
        ErrorKind::Unreachable.error(format!(
            "the scheduler {self} {how}; start one with `cluster executor --scheduler {}`",
            self.address
        ))
    }

    /// Returns once there has been no executor for a while. Ballista fails such jobs only the first time that it happens.
    async fn lose_executors(self) -> Error {
        let mut last_seen = Instant::now();
        while last_seen.elapsed() < NO_EXECUTORS_TIMEOUT {
            sleep(CONNECT_TIMEOUT).await;
            if !matches!(self.executors().await, Ok(0)) {
                last_seen = Instant::now();
            }
        }
        self.lacks_executors("has lost its last executor")
    }

    async fn send(&self, plan: Vec<u8>, settings: Vec<KeyValuePair>) -> Result<Option<execute_query_result::Result>> {
        let id = uuid::Uuid::now_v7().to_string();
        let query = Some(Query::PhysicalPlan(plan));
        let mut request =
            tonic::Request::new(ExecuteQueryParams { query, settings, session_id: id.clone(), operation_id: id });
        ballista_core::version::insert_version_header(request.metadata_mut());
        Ok(self.client.clone().execute_query(request).await.map_err(|status| self.failed(status))?.into_inner().result)
    }

    pub(super) async fn submit(&self, plan: Vec<u8>, settings: Vec<KeyValuePair>) -> Result<Job> {
        match self.send(plan, settings).await? {
            Some(execute_query_result::Result::Success(accepted)) => {
                Ok(Job { scheduler: self.clone(), id: accepted.job_id, has_ended: false })
            }
            other => Err(Error::msg(format!("the scheduler {self} refused a plan: {other:?}"))),
        }
    }

    /// Waits a short while for the calls that end jobs.
    pub(super) async fn await_cleanup(&self) {
        self.cleanup_calls.close();
        _ = timeout(CONNECT_TIMEOUT, self.cleanup_calls.wait()).await;
    }
}

impl std::fmt::Display for Scheduler {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "df://{}", self.address)
    }
}

impl Job {
    /// Waits for the job to end, and returns where its result partitions are.
    pub(super) async fn finish(&mut self) -> Result<Vec<PartitionLocation>> {
        let scheduler = self.scheduler.clone();
        tokio::select! {
            outcome = self.poll() => outcome,
            error = scheduler.lose_executors() => Err(error),
        }
    }

    async fn poll(&mut self) -> Result<Vec<PartitionLocation>> {
        let started = Instant::now();
        loop {
            sleep((started.elapsed() / 20).clamp(POLL_INTERVAL.start, POLL_INTERVAL.end)).await;
            let answer = self.scheduler.client.get_job_status(GetJobStatusParams { job_id: self.id.clone() }).await;
            let answer = answer.map_err(|status| self.scheduler.failed(status))?.into_inner();
            let outcome = match answer.status.and_then(|status| status.status) {
                Some(job_status::Status::Successful(done)) => Ok(final_locations(done.partition_location)),
                Some(job_status::Status::Failed(failed)) => Err(failure::unpack(&failed.error)
                    .unwrap_or_else(|| Error::msg(format!("the cluster gave up: {}; run again", failed.error.trim())))),
                Some(_) => continue,
                // The scheduler knows a job only a moment after it has accepted it.
                None if started.elapsed() < CALL_TIMEOUT => continue,
                None => {
                    Err(Error::msg("the scheduler has forgotten a job, as it does when it is restarted; run again"))
                }
            };
            self.has_ended = true;
            return outcome;
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let mut client = self.scheduler.client.clone();
        let job_id = self.id.clone();
        let has_ended = self.has_ended;
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let end = async move {
            if has_ended {
                _ = client.clean_job_data(CleanJobDataParams { job_id, remove_stage_ids: Vec::new() }).await;
            } else {
                _ = client.cancel_job(CancelJobParams { job_id }).await;
            }
        };
        self.scheduler.cleanup_calls.spawn_on(end, &runtime);
    }
}

/// Keeps the last location of each partition, if it has rows. When a last stage is run again, Ballista lists the
/// results of both attempts.
fn final_locations(locations: Vec<PartitionLocation>) -> Vec<PartitionLocation> {
    let number = |location: &PartitionLocation| location.partition_id.as_ref().map(|id| id.partition_id);
    let last: BTreeMap<_, _> = locations.into_iter().map(|location| (number(&location), location)).collect();
    last.into_values()
        .filter(|location| location.partition_stats.as_ref().is_none_or(|stats| stats.num_rows != 0))
        .collect()
}

/// Adds one partition of a job's result to `rows`, from the executor that holds it.
pub(super) async fn fetch(location: PartitionLocation, rows: &Spool) -> Result<()> {
    let layout = location.layout();
    let (executor, id) = location.executor_meta.zip(location.partition_id).ok_or("a result has no location")?;
    let host = &executor.host;
    let port = executor.port as u16;
    let lost = |why: String| {
        ErrorKind::Unreachable.error(format!("the executor {host}:{port} was lost with a result ({why})"))
    };
    let open = async {
        let mut client = BallistaClient::try_new(host, port, MAX_MESSAGE_BYTES, false, None, 1, 100, 0, 0).await?;
        client.fetch_partition(&executor.id, &id.into(), location.file_id, layout, true).await
    };
    let mut batches = open.await.map_err(|error| lost(error.to_string()))?;
    while let Some(batch) = batches.try_next().await.map_err(|error| lost(error.to_string()))? {
        rows.push(batch.columns(), batch.num_rows())?;
    }
    Ok(())
}
