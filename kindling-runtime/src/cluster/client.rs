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
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;
use tonic::transport::{Channel, Endpoint};

use super::{MESSAGE_BYTES, build, failure};
use crate::engine::spool::Spool;
use crate::error::{self, Error, Kind, Result};

/// How long a scheduler may take to answer at first, and to get its first executor.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long it may then take over one call. Taking in a large plan is the slowest.
const CALL: Duration = Duration::from_secs(120);
const POLLING: std::ops::Range<Duration> = Duration::from_millis(2)..Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Scheduler {
    address: String,
    client: SchedulerGrpcClient<Channel>,
    /// The calls that end jobs.
    endings: TaskTracker,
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
        Kind::Usage.error(format!("`{address}` is no address; write HOST:PORT, such as 127.0.0.1:50050"))
    })
}

impl Scheduler {
    /// It connects at its first call.
    pub(super) fn at(address: &str) -> Result<Self> {
        split(address)?;
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| Kind::Usage.error(format!("`{address}` is no address: {error}")))?;
        let channel = endpoint.connect_timeout(PATIENCE).timeout(CALL).connect_lazy();
        let client = SchedulerGrpcClient::new(channel)
            .max_encoding_message_size(MESSAGE_BYTES)
            .max_decoding_message_size(MESSAGE_BYTES);
        Ok(Self { address: address.to_owned(), client, endings: TaskTracker::new() })
    }

    fn unreachable(&self, why: impl std::fmt::Display) -> Error {
        Kind::Unreachable.error(format!(
            "cannot reach the scheduler {self} ({why}); correct the address, or start it with `cluster scheduler --listen {}`",
            self.address
        ))
    }

    fn failed(&self, status: tonic::Status) -> Error {
        failure::unpack(status.message()).unwrap_or_else(|| self.unreachable(error::root_cause(&status)))
    }

    /// Checks that it answers, and is this build.
    pub(super) async fn greet(&self) -> Result<()> {
        let name = KeyValuePair { key: BALLISTA_JOB_NAME.into(), value: Some(build::QUESTION.into()) };
        match timeout(PATIENCE, self.send(Vec::new(), vec![name])).await {
            Ok(Err(answer)) if answer.kind == Kind::Skip => {
                build::check("the scheduler", &answer.to_string(), &build::own()?)
            }
            Ok(Err(error)) => Err(error),
            Ok(Ok(_)) => {
                Err(Kind::Usage.error(format!("{self} is no Kindling scheduler; start one with `cluster scheduler`")))
            }
            Err(_) => Err(self.unreachable("it does not answer")),
        }
    }

    /// How many executors it has, once it has any.
    pub(super) async fn await_executors(&self) -> Result<u64> {
        let client = reqwest::Client::builder().no_proxy().timeout(PATIENCE).build().map_err(Error::other)?;
        let (url, deadline) = (format!("http://{}/readyz", self.address), Instant::now() + PATIENCE);
        while Instant::now() < deadline {
            let answer = async { client.get(&url).send().await?.text().await };
            let answer = answer.await.map_err(|error| self.unreachable(error::with_causes(&error)))?;
            if let Some(count) = answer.strip_prefix("ready: ").and_then(|rest| rest.split(' ').next()?.parse().ok()) {
                return Ok(count);
            }
            sleep(Duration::from_millis(100)).await;
        }
        Err(Kind::Unreachable.error(format!(
            "the scheduler {self} has no executor; start one with `cluster executor --scheduler {}`",
            self.address
        )))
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
            Some(execute_query_result::Result::Success(taken)) => {
                Ok(Job { scheduler: self.clone(), id: taken.job_id, has_ended: false })
            }
            other => Err(Error::msg(format!("the scheduler {self} refused a plan: {other:?}"))),
        }
    }

    /// Waits, though not long, until it has heard of the end of each job.
    pub(super) async fn settle(&self) {
        self.endings.close();
        _ = timeout(PATIENCE, self.endings.wait()).await;
    }
}

impl std::fmt::Display for Scheduler {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "df://{}", self.address)
    }
}

impl Job {
    /// Waits for its end, and tells where its rows are.
    pub(super) async fn finish(&mut self) -> Result<Vec<PartitionLocation>> {
        let started = Instant::now();
        loop {
            sleep((started.elapsed() / 20).clamp(POLLING.start, POLLING.end)).await;
            let answer = self.scheduler.client.get_job_status(GetJobStatusParams { job_id: self.id.clone() }).await;
            let answer = answer.map_err(|status| self.scheduler.failed(status))?.into_inner();
            let outcome = match answer.status.and_then(|status| status.status) {
                Some(job_status::Status::Successful(done)) => Ok(standing(done.partition_location)),
                Some(job_status::Status::Failed(failed)) => Err(failure::unpack(&failed.error)
                    .unwrap_or_else(|| Error::msg(format!("the cluster gave up: {}; run again", failed.error.trim())))),
                Some(_) => continue,
                // It answers for a job only a moment after it has taken it.
                None if started.elapsed() < CALL => continue,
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
        let (mut client, job_id, has_ended) = (self.scheduler.client.clone(), self.id.clone(), self.has_ended);
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let end = async move {
            if has_ended {
                _ = client.clean_job_data(CleanJobDataParams { job_id, remove_stage_ids: Vec::new() }).await;
            } else {
                _ = client.cancel_job(CancelJobParams { job_id }).await;
            }
        };
        self.scheduler.endings.spawn_on(end, &runtime);
    }
}

/// The locations that count, and have rows. When a last stage is run again, Ballista lists the results of both attempts.
fn standing(locations: Vec<PartitionLocation>) -> Vec<PartitionLocation> {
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
    let (host, port) = (&executor.host, executor.port as u16);
    let lost =
        |why: String| Kind::Unreachable.error(format!("the executor {host}:{port} was lost with a result ({why})"));
    let open = async {
        let mut client = BallistaClient::try_new(host, port, MESSAGE_BYTES, false, None, 1, 100, 0, 0).await?;
        client.fetch_partition(&executor.id, &id.into(), location.file_id, layout, true).await
    };
    let mut batches = open.await.map_err(|error| lost(error.to_string()))?;
    while let Some(batch) = batches.try_next().await.map_err(|error| lost(error.to_string()))? {
        rows.push(batch.columns(), batch.num_rows())?;
    }
    Ok(())
}
