//! The workers that a session's queries run on, and which of them answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use super::link::Links;
use crate::error::{Error, ErrorKind, Result, bail, error};

/// A worker that did not answer is left alone for this many timeouts, so that it does not hold up each query.
const TIMEOUTS_OF_REST: u32 = 3;

/// [Workers](crate::Worker) that have the same database open, and run the large scans of a session.
///
/// ```no_run
/// # async fn run(database: datafusion_mergetree::Database) -> datafusion_mergetree::Result<()> {
/// use datafusion_mergetree::Cluster;
///
/// let cluster = Cluster::new(["10.0.0.1:9100", "10.0.0.2:9100"])?.with_token("a long random token");
/// let session = database.session().with_cluster(cluster);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Cluster {
    /// In order, so that every coordinator gives a worker the same tasks.
    pub(super) workers: Vec<Url>,
    pub(super) links: Links,
    pub(super) min_rows: usize,
    silent: Arc<Mutex<BTreeMap<Url, Instant>>>,
}

fn parse(address: &str) -> Result<Url> {
    let url =
        Url::parse(&if address.contains("://") { address.into() } else { format!("http://{address}") }).ok();
    let has_port =
        address.trim_end_matches('/').rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    url.filter(|url| {
        has_port
            && matches!(url.scheme(), "http" | "https")
            && url.path() == "/"
            && !url.authority().contains('@')
    })
    .ok_or_else(|| {
        error!(Invalid, "a worker's address is HOST:PORT, or https://HOST:PORT for TLS, and not '{address}'")
    })
}

impl Cluster {
    /// Each address is `host:port`, or `https://host:port` for TLS. Workers reach each other by these too.
    pub fn new(addresses: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let mut workers =
            addresses.into_iter().map(|address| parse(address.as_ref())).collect::<Result<Vec<_>>>()?;
        workers.sort();
        workers.dedup();
        if workers.is_empty() {
            bail!(Invalid, "a cluster needs a worker");
        }
        Ok(Self { workers, links: Links::default(), min_rows: 1_000_000, silent: Arc::default() })
    }

    /// The token that the workers require.
    #[must_use]
    pub fn with_token(mut self, token: impl Into<String>) -> Self {
        self.links.token = Some(token.into());
        self
    }

    /// Uses TLS for every worker, and trusts the certificates in `pem` in place of the system's.
    #[must_use]
    pub fn with_tls_authority(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.links.renewed().authority = Some(pem.into());
        self.workers.iter_mut().for_each(|worker| _ = worker.set_scheme("https"));
        self
    }

    /// How long a worker may leave a ping unanswered before it counts as dead. The default is 10 seconds.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.links.renewed().timeout = timeout;
        self
    }

    /// A query whose scans each read fewer rows than this stays local. The default is a million.
    #[must_use]
    pub fn with_min_rows(self, rows: usize) -> Self {
        Self { min_rows: rows.max(1), ..self }
    }

    /// Those worth asking.
    pub(super) fn candidates(&self) -> Vec<Url> {
        let mut silent = self.silent.lock();
        silent.retain(|_, since| since.elapsed() < self.links.timeout.saturating_mul(TIMEOUTS_OF_REST));
        let are_all_silent = self.workers.iter().all(|worker| silent.contains_key(worker));
        self.workers.iter().filter(|worker| are_all_silent || !silent.contains_key(worker)).cloned().collect()
    }

    /// Leaves in `workers` those that answer, and says what is wrong with the others.
    pub(super) async fn roll_call(&self, workers: &mut Vec<Url>) -> Result<Vec<Error>> {
        let answers = join_all(workers.iter().map(|worker| self.links.greet(worker))).await;
        let mut absences = vec![];
        for (worker, answer) in std::mem::take(workers).into_iter().zip(answers) {
            match answer {
                Ok(()) => {
                    self.silent.lock().remove(&worker);
                    workers.push(worker);
                }
                Err(error) if error.kind() == ErrorKind::Aborted => {
                    tracing::warn!(%error, "a worker is left out");
                    self.silent.lock().insert(worker, Instant::now());
                    absences.push(error);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(absences)
    }
}
