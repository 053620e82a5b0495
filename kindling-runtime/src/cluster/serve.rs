//! The two servers of a cluster.

use std::net::SocketAddr;
use std::sync::Arc;

use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::execution::SessionStateBuilder;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use futures::future::BoxFuture;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::words::counted;
use tokio::net::TcpListener;

use super::client::{Scheduler, split};
use super::codec::Codec;
use super::task::TaskEngine;
use super::{MAX_MESSAGE_BYTES, build};
use crate::engine::session::Engine;

/// How often an executor reports to the scheduler.
const HEARTBEAT_SECONDS: u64 = 2;
/// How long an executor may be silent before its tasks go to others.
const EXECUTOR_TIMEOUT_SECONDS: u64 = 15;

/// Binds `address`, which is also the one that the other processes are told.
async fn bind(address: &str) -> Result<(TcpListener, SocketAddr)> {
    split(address)?;
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| ErrorKind::Usage.error(format!("cannot listen on {address}: {error}")))?;
    let bound = listener.local_addr()?;
    if bound.ip().is_unspecified() {
        return Err(ErrorKind::Usage.error(format!(
            "others cannot connect to {address}; listen on the address that they know this machine by"
        )));
    }
    if !bound.ip().is_loopback() {
        tracing::warn!(
            "{bound} has no authentication: whoever reaches it can read and write all that the executors can"
        );
    }
    Ok((listener, bound))
}

/// Sends Ballista's warnings, such as that an executor was lost, to the log, unless the program has a logger of its
/// own.
fn forward_ballista_logs() {
    _ = tracing_log::LogTracer::init_with_filter(tracing_log::log::LevelFilter::Warn);
}

/// The host of `address` as it stands in a URL.
fn host(address: SocketAddr) -> String {
    if address.is_ipv6() { format!("[{}]", address.ip()) } else { address.ip().to_string() }
}

pub(crate) fn scheduler(engine: Engine, listen: String) -> BoxFuture<'static, Result<()>> {
    Box::pin(async move {
        forward_ballista_logs();
        let (listener, address) = bind(&listen).await?;
        let config = Arc::new(SchedulerConfig {
            bind_host: host(address),
            external_host: host(address),
            bind_port: address.port(),
            task_distribution: TaskDistributionPolicy::RoundRobin,
            executor_timeout_seconds: EXECUTOR_TIMEOUT_SECONDS,
            expire_dead_executor_interval_seconds: 1,
            no_executors_grace_period_seconds: 2 * EXECUTOR_TIMEOUT_SECONDS,
            grpc_server_max_decoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_server_max_encoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_client_max_message_size: MAX_MESSAGE_BYTES as _,
            override_physical_codec: Some(Arc::new(Codec::new(&engine))),
            ..SchedulerConfig::default()
        });
        let common = engine.plain_session().state();
        let session = move |config| {
            build::admit("the scheduler", &config)?;
            Ok(SessionStateBuilder::new_from_existing(common.clone()).with_config(config).build())
        };
        let defaults = Arc::new(ballista_core::utils::default_config_producer);
        let state = BallistaCluster::new_memory(config.scheduler_endpoint(), Arc::new(session), defaults);
        let server =
            create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(state, config).await.map_err(Error::other)?;
        tracing::info!("the scheduler listens on {address}; run with `--cluster df://{address}`");
        start_grpc_service_with_listener(listener, server).await.map_err(Error::other)
    })
}

/// How long an executor may take to end once it is asked to. Other executors then do its unfinished tasks.
const STOP_GRACE: std::time::Duration = std::time::Duration::from_secs(20);

/// Runs an executor. It takes the port of `listen` and the next one, or any two that are free if that is 0.
pub(crate) fn executor(
    engine: Engine,
    scheduler: String,
    listen: String,
    cores: Option<u16>,
) -> BoxFuture<'static, Result<()>> {
    Box::pin(async move {
        forward_ballista_logs();
        let (flight_listener, address) = bind(&listen).await?;
        let next = if split(&listen)?.1 == 0 { 0 } else { address.port().wrapping_add(1) };
        let grpc_listener = TcpListener::bind((address.ip(), next)).await;
        let grpc_listener = grpc_listener
            .map_err(|error| ErrorKind::Usage.error(format!("cannot listen on port {next} too: {error}")))?;
        Scheduler::at(&scheduler)?.handshake().await?;
        let (scheduler_host, scheduler_port) = split(&scheduler)?;
        let common = engine.plain_session().state();
        let shared = common.runtime_env().clone();
        let folder = tempfile::TempDir::with_prefix("kindling-")?;
        let threads = crate::engine::runtime()?;
        let config = ExecutorProcessConfig {
            bind_host: host(address),
            external_host: Some(host(address)),
            port: address.port(),
            grpc_port: grpc_listener.local_addr()?.port(),
            scheduler_host: scheduler_host.to_owned(),
            scheduler_port,
            vcores: cores.map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), usize::from),
            work_dir: Some(folder.path().to_string_lossy().into_owned()),
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            grpc_max_decoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_max_encoding_message_size: MAX_MESSAGE_BYTES as u32,
            // Zero leaves the engine's own pool in place, which all tasks share.
            memory_pool_size: Some(0),
            override_runtime_producer: Some(Arc::new(move |_| Ok(shared.clone()))),
            override_function_registry: Some(Arc::new((&common).into())),
            override_physical_codec: Some(Arc::new(Codec::new(&engine))),
            override_execution_engine: Some(Arc::new(TaskEngine::new(threads.handle().clone()))),
            ..ExecutorProcessConfig::default()
        };
        tracing::info!(
            "an executor with {} listens on {address}, for df://{scheduler}",
            counted(config.vcores as u64, "core")
        );
        // Ballista binds the ports itself.
        drop((flight_listener, grpc_listener));
        // Ballista ends alike when it is told to and when the scheduler has given the executor up.
        let mut asked = tokio::spawn(crate::engine::stop_signal());
        // It listens for signals only once it has joined, and misses one that comes earlier.
        let overdue = async {
            _ = (&mut asked).await;
            tokio::time::sleep(STOP_GRACE).await;
        };
        let outcome = tokio::select! {
            outcome = start_executor_process(Arc::new(config)) => outcome,
            () = overdue => Ok(()),
        };
        threads.shutdown_background();
        outcome.map_err(Error::other)?;
        if !asked.is_finished() {
            return Err(ErrorKind::Unreachable.error(format!(
                "the scheduler df://{scheduler} has given this executor up, as it does after {EXECUTOR_TIMEOUT_SECONDS} silent seconds; start it again"
            )));
        }
        Ok(())
    })
}
