//! Connections to workers, from the coordinator and from each other.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest, GetWorkerInfoResponse,
    MaybeEncoded, SetPlanRequest, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use tonic::transport::{Certificate, Channel, ClientTlsConfig};
use tower::ServiceExt;
use url::Url;

use super::failure::{address, from_the_wire};
use super::stage::StageExec;
use crate::engine::merge_tree::scan::share::GRANULES_SCANNED;
use crate::error::{Result, bail, error};

pub(super) const TOKEN_HEADER: &str = "authorization";
pub(super) const VERSION_HEADER: &str = "mergetree-version";
pub(super) const MEMORY_HEADER: &str = "mergetree-memory-limit";

/// How workers are reached. Clones share their connections.
#[derive(Clone)]
pub(super) struct Links {
    pub token: Option<String>,
    /// In PEM. Without it, the system's are trusted.
    pub authority: Option<Vec<u8>>,
    pub timeout: Duration,
    channels: Arc<Mutex<BTreeMap<Url, Channel>>>,
}

impl Debug for Links {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Links").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

impl Default for Links {
    fn default() -> Self {
        Self { token: None, authority: None, timeout: Duration::from_secs(10), channels: Arc::default() }
    }
}

impl Links {
    /// To be changed, so without the connections that were made as it was.
    pub fn renewed(&mut self) -> &mut Self {
        self.channels = Arc::default();
        self
    }

    pub fn bearer(&self) -> Result<Option<HeaderValue>> {
        let Some(token) = &self.token else { return Ok(None) };
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            bail!(Invalid, "a token is one or more ASCII letters, digits and signs");
        }
        let mut bearer = HeaderValue::try_from(format!("Bearer {token}"))
            .map_err(|cause| error!(Invalid, "the token: {cause}"))?;
        bearer.set_sensitive(true);
        Ok(Some(bearer))
    }

    fn channel(&self, worker: &Url) -> Result<Channel, Box<dyn std::error::Error>> {
        if let Some(channel) = self.channels.lock().get(worker) {
            return Ok(channel.clone());
        }
        // Pings tell a hung worker from one that is busy with a long query.
        let mut endpoint = Channel::from_shared(worker.to_string())?
            .connect_timeout(self.timeout)
            .http2_keep_alive_interval(self.timeout / 4)
            .keep_alive_timeout(self.timeout);
        if worker.scheme() == "https" {
            endpoint = endpoint.tls_config(match &self.authority {
                Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
                None => ClientTlsConfig::new().with_native_roots(),
            })?;
        }
        Ok(self.channels.lock().entry(worker.clone()).or_insert(endpoint.connect_lazy()).clone())
    }

    fn client(&self, worker: &Url) -> Result<Box<dyn WorkerChannel>> {
        let channel =
            self.channel(worker).map_err(|cause| error!(Invalid, "worker {}: {cause}", address(worker)))?;
        let bearer = self.bearer()?;
        Ok(create_worker_client(BoxCloneSyncChannel::new(channel.map_request(
            move |mut request: http::Request<_>| {
                request.headers_mut().insert(VERSION_HEADER, HeaderValue::from_static(VERSION));
                request
                    .headers_mut()
                    .extend(bearer.clone().map(|bearer| (http::header::AUTHORIZATION, bearer)));
                request
            },
        ))))
    }

    /// An error is `Aborted` if the worker does not answer, and of another kind if it cannot be used as it is.
    pub async fn greet(&self, worker: &Url) -> Result<()> {
        let (mut client, name) = (self.client(worker)?, address(worker));
        let Ok(answer) =
            tokio::time::timeout(self.timeout, client.get_worker_info(GetWorkerInfoRequest {})).await
        else {
            self.channels.lock().remove(worker);
            bail!(Aborted, "worker {name}: no answer in {:?}", self.timeout);
        };
        let GetWorkerInfoResponse { version } = answer.map_err(|error| from_the_wire(error, worker))?;
        if version != VERSION {
            bail!(Invalid, "worker {name}: its version is '{version}', and the coordinator's is '{VERSION}'");
        }
        Ok(())
    }
}

/// The links of one query.
#[derive(Clone, Default)]
pub(super) struct QueryLinks {
    pub links: Links,
    /// Gets each worker's count of granules.
    pub metrics: ExecutionPlanMetricsSet,
    pub memory_limit: Option<usize>,
}

#[async_trait]
impl ChannelResolver for QueryLinks {
    async fn get_worker_client_for_url(&self, worker: &Url) -> DataFusionResult<Box<dyn WorkerChannel>> {
        Ok(Box::new(Link { client: self.links.client(worker)?, worker: worker.clone(), query: self.clone() }))
    }
}

/// Seals the plans that it sends, and names its worker in errors.
struct Link {
    client: Box<dyn WorkerChannel>,
    pub(super) worker: Url,
    query: QueryLinks,
}

impl Link {
    fn naming(&self) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
        let worker = self.worker.clone();
        move |error| from_the_wire(error, &worker).into()
    }
}

#[async_trait]
impl WorkerChannel for Link {
    async fn coordinator_channel(
        &mut self,
        mut headers: HeaderMap,
        mut request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> DataFusionResult<BoxStream<'static, DataFusionResult<WorkerToCoordinatorMsg>>> {
        if let MaybeEncoded::Decoded(plan) = &mut request.plan {
            *plan = StageExec::sealed(Arc::clone(plan));
        }
        if let Some(bytes) = self.query.memory_limit {
            headers.insert(MEMORY_HEADER, bytes.into());
        }
        let granules = MetricBuilder::new(&self.query.metrics)
            .global_counter(format!("{GRANULES_SCANNED}@{}", address(&self.worker)));
        let count = move |reply: &WorkerToCoordinatorMsg| {
            if let WorkerToCoordinatorMsg::TaskMetrics(task) = reply {
                let counts =
                    task.pre_order_plan_metrics.iter().filter_map(|node| node.sum_by_name(GRANULES_SCANNED));
                granules.add(counts.map(|count| count.as_usize()).sum());
            }
        };
        let replies = self.client.coordinator_channel(headers, request, messages, metrics, context).await;
        Ok(replies.map_err(self.naming())?.map_err(self.naming()).inspect_ok(count).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> DataFusionResult<Vec<BoxStream<'static, DataFusionResult<RecordBatch>>>> {
        let partitions =
            self.client.execute_task(headers, request, metrics, context).await.map_err(self.naming())?;
        Ok(partitions.into_iter().map(|batches| batches.map_err(self.naming()).boxed()).collect())
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> DataFusionResult<GetWorkerInfoResponse> {
        self.client.get_worker_info(request).await
    }
}

/// A plan means the same only to the same code, so every process must have this version.
pub(super) const VERSION: &str = concat!("mergetree ", env!("CARGO_PKG_VERSION"));
