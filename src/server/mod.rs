//! ClickHouse's HTTP interface.

mod body;
mod browser;
mod config;
mod framing;
mod listen;
mod query;
mod reply;
mod request;
mod routes;
mod sessions;
mod sink;
mod users;

use std::fmt::{self, Debug};
use std::path::Path;
use std::sync::Arc;

use axum::Router;
use tokio::net::TcpListener;

use crate::catalog::Database;
use crate::error::{Result, bail};
use config::Config;
use query::Queries;

/// Serves a [`Database`] to the programs that speak ClickHouse's HTTP interface.
///
/// Its statements reach no file, bucket or backup unless a [configuration file](Self::with_config_file) allows that.
///
/// ```no_run
/// # async fn serve(database: datafusion_mergetree::Database) -> datafusion_mergetree::Result<()> {
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:8123").await?;
/// let stop = async { _ = tokio::signal::ctrl_c().await };
/// datafusion_mergetree::Server::new(&database).serve(listener, stop).await?;
/// database.close().await
/// # }
/// ```
#[must_use]
pub struct Server {
    database: Database,
    config: Config,
}

impl Server {
    /// With the one user `default`, who has no password.
    pub fn new(database: &Database) -> Self {
        Self { database: database.clone(), config: Config::default() }
    }

    /// Reads users, limits and the places that statements may reach from ClickHouse's XML.
    pub fn with_config_file(mut self, path: impl AsRef<Path>) -> Result<Self> {
        self.config.read(path.as_ref()).map(|()| self)
    }

    /// The password of the user `default`.
    pub fn with_password(mut self, password: &str) -> Self {
        self.config.users.set_password(password);
        self
    }

    /// A name that requests may have in their `Host`, besides `localhost` and IP addresses.
    pub fn with_host(mut self, name: impl Into<String>) -> Self {
        self.config.hosts.get_or_insert_default().push(name.into());
        self
    }

    /// Has [`Self::serve`] speak HTTPS, with this certificate chain and private key in PEM.
    pub fn with_tls(mut self, certificates: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Self> {
        self.config.tls = Some(listen::acceptor(certificates.as_ref(), key.as_ref())?);
        Ok(self)
    }

    /// What gives the text of `/metrics`.
    pub fn with_metrics(mut self, render: impl Fn() -> String + Send + Sync + 'static) -> Self {
        self.config.metrics = Some(Arc::new(render));
        self
    }

    /// Its routes, for an application to serve. To keep a user without a password off the network is then the application's job.
    pub fn into_router(self) -> Router {
        routes::router(Arc::new(Queries::new(self.database, self.config)))
    }

    /// Fails if it would let anyone on the network in through `listener`.
    pub fn check(&self, listener: &TcpListener) -> Result<()> {
        let address = listener.local_addr()?;
        if let Some(user) = self.config.users.without_password().filter(|_| !address.ip().is_loopback()) {
            bail!(Invalid, "{address} is not a loopback address, so the user {user} needs a password");
        }
        Ok(())
    }

    /// Serves until `stop` is ready, and then lets the requests that have begun end. It does not close the database.
    pub async fn serve(mut self, listener: TcpListener, stop: impl Future<Output = ()> + Send) -> Result<()> {
        self.check(&listener)?;
        // It has passwords, and cannot know the names by which a network reaches it.
        if !listener.local_addr()?.ip().is_loopback() && self.config.hosts.as_ref().is_some_and(Vec::is_empty)
        {
            self.config.hosts = None;
        }
        let queries = Arc::new(Queries::new(self.database, self.config));
        listen::serve(listener, routes::router(Arc::clone(&queries)), &queries.config, stop).await;
        queries.ended().await;
        Ok(())
    }
}

impl Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").finish_non_exhaustive()
    }
}
