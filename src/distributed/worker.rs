//! A process that runs stages for coordinators.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::error::Result as DataFusionResult;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion_distributed::{
    DistributedExt, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse, WorkerQueryContext,
};
use futures::future::BoxFuture;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Identity, Server, ServerTlsConfig};
use tonic::{Request, Status};

use super::PlanCodec;
use super::failure::for_the_wire;
use super::link::{Links, MEMORY_HEADER, QueryLinks, TOKEN_HEADER, VERSION, VERSION_HEADER};
use super::stage::{StageCodec, StageExec};
use crate::catalog::Database;
use crate::error::{Result, bail, error};
use crate::storage::{Budget, StatementLimits, StatementPool};

/// Runs the parts of queries that a [`Cluster`](crate::Cluster) sends it, on the tables of one database.
///
/// ```no_run
/// # async fn run(database: datafusion_mergetree::Database) -> datafusion_mergetree::Result<()> {
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:9100").await?;
/// datafusion_mergetree::Worker::new(&database).serve(listener).await
/// # }
/// ```
#[derive(Clone)]
pub struct Worker {
    codec: PlanCodec,
    budget: Arc<Budget>,
    links: Links,
    identity: Option<Identity>,
}

impl Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker").finish_non_exhaustive()
    }
}

impl Worker {
    /// It only reads, so `database` may be [read-only](crate::Environment::read_only).
    pub fn new(database: &Database) -> Self {
        let budget = Arc::clone(&database.0.environment.budget);
        Self { codec: PlanCodec::new(database), budget, links: Links::default(), identity: None }
    }

    /// Requires `token` of every caller, and shows it to the other workers.
    #[must_use]
    pub fn with_token(mut self, token: impl Into<String>) -> Self {
        self.links.token = Some(token.into());
        self
    }

    /// Serves TLS with this certificate chain and private key, both in PEM.
    #[must_use]
    pub fn with_tls(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    /// Trusts the certificates in `pem` for the other workers, in place of the system's.
    #[must_use]
    pub fn with_tls_authority(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.links.renewed().authority = Some(pem.into());
        self
    }

    fn session(
        &self,
        WorkerQueryContext { builder, headers }: WorkerQueryContext,
    ) -> DataFusionResult<SessionState> {
        let limit = headers.get(MEMORY_HEADER).and_then(|bytes| bytes.to_str().ok()?.parse().ok());
        let limits = StatementLimits { max_memory_usage: limit.unwrap_or(0), ..StatementLimits::default() };
        let runtime = StatementPool::new(&self.budget, limits).runtime();
        // Tables bring their own stores, so a plan has none to name.
        let runtime = runtime.build_arc()?;
        runtime.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let admit = |event: WorkerPlanRewriteEvent| {
            StageExec::admit(event.plan).map(WorkerPlanRewriteEventResponse::new).map_err(for_the_wire)
        };
        Ok(builder
            .with_runtime_env(runtime)
            .with_distributed_user_codec(StageCodec(self.codec.clone()))
            .with_distributed_channel_resolver(QueryLinks {
                links: self.links.clone(),
                ..QueryLinks::default()
            })
            .with_distributed_worker_plan_rewrite_handler(admit)
            .build())
    }

    /// Checks that it could serve on `listener`, which needs a token unless that is on loopback.
    pub fn check(&self, listener: &TcpListener) -> Result<()> {
        self.server(listener).map(drop)
    }

    fn server(&self, listener: &TcpListener) -> Result<Server> {
        let address = listener.local_addr()?;
        if self.links.bearer()?.is_none() && !address.ip().is_loopback() {
            bail!(Invalid, "other machines can reach {address}, so the worker needs a token");
        }
        // Pings end the work of a coordinator that has vanished.
        let server = Server::builder()
            .http2_keepalive_interval(Some(self.links.timeout))
            .http2_keepalive_timeout(Some(self.links.timeout));
        let Some(identity) = self.identity.clone() else { return Ok(server) };
        server.tls_config(ServerTlsConfig::new().identity(identity)).map_err(|cause| {
            let cause = std::error::Error::source(&cause).unwrap_or(&cause);
            error!(Invalid, "the TLS certificate or key: {cause}")
        })
    }

    /// Accepts connections until the future is dropped. It fails at once if [`Self::check`] would.
    pub async fn serve(self, listener: TcpListener) -> Result<()> {
        self.accept(listener).await
    }

    fn accept(self, listener: TcpListener) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let (mut server, bearer) = (self.server(&listener)?, self.links.bearer()?);
            let admit = move |request: Request<()>| {
                let header = |name| request.metadata().get(name).map_or(&[][..], |value| value.as_bytes());
                if bearer.as_ref().is_some_and(|bearer| bearer.as_bytes().ct_ne(header(TOKEN_HEADER)).into())
                {
                    return Err(Status::unauthenticated("the token is wrong or missing"));
                }
                match String::from_utf8_lossy(header(VERSION_HEADER)) {
                    version if version == VERSION => Ok(request),
                    version => Err(Status::failed_precondition(format!(
                        "its version is '{VERSION}', and the coordinator's is '{version}'"
                    ))),
                }
            };
            let session = move |query| std::future::ready(self.session(query));
            let service = datafusion_distributed::Worker::from_session_builder(session)
                .with_version(VERSION)
                .into_worker_server();
            let connections = TcpIncoming::from(listener).with_nodelay(Some(true));
            let served = server
                .add_service(InterceptedService::new(service, admit))
                .serve_with_incoming(connections)
                .await;
            served.map_err(|cause| error!(Storage, "the worker stopped: {cause}"))
        })
    }
}
