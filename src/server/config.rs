//! The server's users and limits, and how ClickHouse's XML gives them.

use std::num::{NonZeroU32, NonZeroU64};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::TlsAcceptor;

use super::users::Users;
use crate::error::{Result, bail, error};
use crate::sql::access::Places;
use crate::storage::Element;

pub(super) struct Config {
    pub users: Users,
    /// The names that a `Host` may have. `None` is any.
    pub hosts: Option<Vec<String>>,
    pub places: Arc<Places>,
    pub tls: Option<TlsAcceptor>,
    pub metrics: Option<Arc<dyn Fn() -> String + Send + Sync>>,
    pub max_connections: u32,
    pub max_concurrent_queries: u32,
    pub max_sessions: u32,
    pub max_query_size: u64,
    /// Before decompression and after it.
    pub max_body_size: u64,
    /// How long a client may neither send nor take anything.
    pub timeout: Duration,
    pub shutdown_wait: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            users: Users::default(),
            hosts: Some(vec![]),
            places: Arc::default(),
            tls: None,
            metrics: None,
            max_connections: 1000,
            max_concurrent_queries: 100,
            max_sessions: 1000,
            max_query_size: 1 << 20,
            max_body_size: 4 << 30,
            timeout: Duration::from_secs(30),
            shutdown_wait: Duration::from_secs(30),
        }
    }
}

fn number<T: FromStr>(element: &Element) -> Result<T> {
    element.text.parse().map_err(|_| error!(Invalid, "<{}> must be a whole number above 0", element.name))
}

/// Made if it is missing. A relative one starts at the configuration's `file`.
fn folder(element: &Element, file: &Path) -> Result<Option<PathBuf>> {
    if element.text.is_empty() {
        bail!(Invalid, "<{}> must name a folder", element.name);
    }
    let path = file.with_file_name("").join(&element.text);
    let real = std::fs::create_dir_all(&path).and_then(|()| path.canonicalize());
    real.map(Some).map_err(|cause| error!(Storage, "<{}>: {}: {cause}", element.name, path.display()))
}

impl Config {
    pub fn read(&mut self, file: &Path) -> Result<()> {
        let root = Element::read(file, "users")?;
        let read = root.children.iter().try_for_each(|element| self.take(element, file));
        read.map_err(|error| error.at(format_args!("configuration file {}", file.display())))
    }

    fn take(&mut self, element: &Element, file: &Path) -> Result<()> {
        /// A query takes up to two threads that block, and a runtime has 512.
        const MAX_QUERIES: u32 = 200;
        let (places, count) = (Arc::make_mut(&mut self.places), || number(element).map(NonZeroU32::get));
        let hosts = || {
            element
                .children
                .iter()
                .map(|host| match host.name.as_str() {
                    "host" => Ok(host.text.clone()),
                    other => {
                        Err(error!(Unsupported, "<{}> takes only <host>, and not <{other}>", element.name))
                    }
                })
                .collect::<Result<Vec<_>>>()
        };
        match element.name.as_str() {
            "users" => element.children.iter().try_for_each(|user| self.users.add(user))?,
            "user_files_path" => places.files = folder(element, file)?,
            "custom_local_disks_base_directory" => places.disks = folder(element, file)?,
            "remote_url_allow_hosts" => places.hosts.extend(hosts()?),
            "backups" => {
                for inner in &element.children {
                    match inner.name.as_str() {
                        "allowed_path" => places.backups = folder(inner, file)?,
                        "allowed_disk" => places.backup_disks.push(inner.text.clone()),
                        _ => {}
                    }
                }
            }
            "http_allow_hosts" => self.hosts.get_or_insert_default().extend(hosts()?),
            "max_connections" => self.max_connections = count()?,
            "max_concurrent_queries" if count()? > MAX_QUERIES => {
                bail!(Invalid, "<max_concurrent_queries> is at most {MAX_QUERIES}")
            }
            "max_concurrent_queries" => self.max_concurrent_queries = count()?,
            "max_sessions" => self.max_sessions = count()?,
            "max_query_size" => self.max_query_size = count()?.into(),
            "http_max_body_size" => self.max_body_size = number(element).map(NonZeroU64::get)?,
            "http_timeout" => self.timeout = Duration::from_secs(count()?.into()),
            "shutdown_wait_unfinished" => self.shutdown_wait = Duration::from_secs(count()?.into()),
            _ => {}
        }
        Ok(())
    }
}
