//! `mergetree worker`, and the options that use workers.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use datafusion_mergetree::{Cluster, Worker};
use tokio::net::TcpListener;

use crate::database::locate;
use crate::memory::MemoryArguments;
use crate::{Failure, read_file};

pub const NO_PATH: &str = "workers share a database: give --path, or a configuration file that has a <path>";

/// What coordinators and workers share.
#[derive(Debug, Args)]
struct Trust {
    /// A file with the workers' shared token. Without it, the variable MERGETREE_TOKEN, if set.
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Reach workers by TLS, and trust the certificates in this PEM file for them.
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

impl Trust {
    fn token(&self) -> Result<Option<String>, Failure> {
        let stored = self.token_file.as_deref().map(read_file).transpose()?;
        Ok(stored.or_else(|| std::env::var("MERGETREE_TOKEN").ok()).map(|token| token.trim().into()))
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Workers")]
pub struct ClusterArguments {
    /// Run large scans on these workers.
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    workers: Vec<String>,
    /// A query whose scans each read fewer rows stays in this process.
    #[arg(long, value_name = "ROWS", default_value_t = 1_000_000, requires = "workers")]
    workers_min_rows: usize,
    /// A worker that is silent for this long counts as dead.
    #[arg(long, value_name = "SECONDS", default_value_t = 10, requires = "workers", value_parser = clap::value_parser!(u32).range(1..))]
    workers_timeout: u32,
    #[command(flatten)]
    trust: Trust,
}

impl ClusterArguments {
    pub fn has_workers(&self) -> bool {
        !self.workers.is_empty()
    }

    pub fn cluster(&self) -> Result<Option<Cluster>, Failure> {
        if !self.has_workers() {
            return Ok(None);
        }
        let timeout = Duration::from_secs(self.workers_timeout.into());
        let cluster = Cluster::new(&self.workers)?.with_min_rows(self.workers_min_rows).with_timeout(timeout);
        let cluster = self.trust.token()?.into_iter().fold(cluster, Cluster::with_token);
        Ok(Some(
            self.trust
                .tls_ca
                .as_deref()
                .map(read_file)
                .transpose()?
                .into_iter()
                .fold(cluster, Cluster::with_tls_authority),
        ))
    }
}

#[derive(Debug, Args)]
pub struct WorkerArguments {
    /// The database's folder or URL. The worker only reads it. Without it, the configuration file's <path>.
    #[arg(long, value_name = "DIR_OR_URL", required_unless_present = "config_file")]
    path: Option<PathBuf>,
    /// An address that is not loopback needs a token.
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9100")]
    listen: String,
    /// An XML file with ClickHouse's <path> and <storage_configuration>.
    #[arg(long, value_name = "FILE")]
    config_file: Option<PathBuf>,
    /// Serve TLS with the certificate chain in this PEM file.
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM.
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    #[command(flatten)]
    memory: MemoryArguments,
    #[command(flatten)]
    trust: Trust,
}

impl WorkerArguments {
    pub async fn serve(&self) -> Result<(), Failure> {
        let (builder, path) = locate(self.memory.environment().read_only(), &self.config_file, &self.path)?;
        let database = builder.open(path.ok_or(NO_PATH)?).await?;
        let worker = self.trust.token()?.into_iter().fold(Worker::new(&database), Worker::with_token);
        let mut worker = self
            .trust
            .tls_ca
            .as_deref()
            .map(read_file)
            .transpose()?
            .into_iter()
            .fold(worker, Worker::with_tls_authority);
        if let (Some(certificate), Some(key)) = (&self.tls_cert, &self.tls_key) {
            worker = worker.with_tls(read_file(certificate)?, read_file(key)?);
        }
        let listener = TcpListener::bind(&self.listen)
            .await
            .map_err(|cause| format!("cannot listen on {}: {cause}", self.listen))?;
        worker.check(&listener)?;
        println!("Listening on {}", listener.local_addr()?);
        Ok(worker.serve(listener).await?)
    }
}
