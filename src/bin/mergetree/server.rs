//! `mergetree server`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use datafusion_mergetree::{Database, Server};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::net::TcpListener;

use crate::report::say;
use crate::signals::Signals;
use crate::{DatabaseArguments, Failure, read_file};

const SECONDS: [f64; 9] = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 300.0];

#[derive(Debug, Args)]
pub struct ServerArguments {
    #[command(flatten)]
    database: DatabaseArguments,
    /// An address that is not loopback needs a password, in the variable MERGETREE_PASSWORD.
    #[arg(long, alias = "listen_host", value_name = "HOST", default_value = "127.0.0.1")]
    listen_host: String,
    /// 0 picks a free one.
    #[arg(long, alias = "http_port", value_name = "PORT", default_value_t = 8123)]
    http_port: u16,
    /// Serve HTTPS with the certificate chain in this PEM file.
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM.
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl ServerArguments {
    pub async fn serve(&self, signals: &Signals) -> Result<(), Failure> {
        let metrics = PrometheusBuilder::new().set_buckets(&SECONDS)?.install_recorder()?;
        let (database, render) = (self.database.open().await?, metrics.clone());
        signals.listen()?;
        // The recorder keeps each time until this puts it in its bucket.
        let upkeep = async {
            loop {
                tokio::time::sleep(Duration::from_secs(5)).await;
                metrics.run_upkeep();
            }
        };
        let outcome = tokio::select! {
            outcome = self.serve_open(&database, move || render.render(), signals) => outcome,
            never = upkeep => never,
        };
        database.close().await?;
        outcome
    }

    async fn serve_open(
        &self,
        database: &Database,
        metrics: impl Fn() -> String + Send + Sync + 'static,
        signals: &Signals,
    ) -> Result<(), Failure> {
        let mut server = self
            .database
            .config_file
            .iter()
            .try_fold(Server::new(database), Server::with_config_file)?
            .with_metrics(metrics);
        if let Some(password) = std::env::var_os("MERGETREE_PASSWORD").filter(|password| !password.is_empty())
        {
            server = server.with_password(password.to_str().ok_or("MERGETREE_PASSWORD is not UTF-8")?);
        }
        if let (Some(certificates), Some(key)) = (&self.tls_cert, &self.tls_key) {
            server = server.with_tls(read_file(certificates)?, read_file(key)?)?;
        }
        let (host, port) = (self.listen_host.as_str(), self.http_port);
        let listener = TcpListener::bind((host, port))
            .await
            .map_err(|cause| format!("cannot listen on {host}:{port}: {cause}"))?;
        server.check(&listener)?;
        say(format_args!(
            "Listening on http{}://{}",
            if self.tls_cert.is_some() { "s" } else { "" },
            listener.local_addr()?
        ));
        Ok(server.serve(listener, signals.any()).await?)
    }
}
