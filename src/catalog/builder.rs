//! The ways to open a [`Database`].

use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::path::Path;
use tempfile::TempDir;
use url::Url;

use super::{Database, Shared};
use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::storage::{CommitLog, LocalStore, Location, StorageConfiguration};

/// The options of a [`Database`], from [`Database::builder`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DatabaseBuilder {
    environment: Option<Environment>,
    config_file: Option<PathBuf>,
}

impl DatabaseBuilder {
    /// Uses the cache, merge slots and clock of `environment`.
    pub fn environment(self, environment: Environment) -> Self {
        Self { environment: Some(environment), ..self }
    }

    /// Reads ClickHouse's `<storage_configuration>` from an XML file.
    pub fn config_file(self, path: impl Into<PathBuf>) -> Self {
        Self { config_file: Some(path.into()), ..self }
    }

    /// Opens the database in a local folder, or at a `file://` URL. It is created if it is missing.
    pub async fn open(self, path: impl AsRef<FilePath>) -> Result<Database> {
        let folder = match path.as_ref().to_str().filter(|text| text.contains("://")).map(Url::parse) {
            Some(Ok(url)) if url.scheme() == "file" => {
                url.to_file_path().map_err(|()| error!(Invalid, "{url} is not a folder on this machine"))?
            }
            Some(Ok(url)) => {
                bail!(
                    Unsupported,
                    "{}:// URLs are not supported: from Rust, give the store to open_in",
                    url.scheme()
                )
            }
            Some(Err(cause)) => bail!(Invalid, "{} is not a URL: {cause}", path.as_ref().display()),
            None => path.as_ref().to_owned(),
        };
        self.open_local(&folder, None).await
    }

    /// Opens the database under `path` in any store that can create an object only if it is absent.
    pub async fn open_in(self, store: Arc<dyn ObjectStore>, path: impl Into<Path>) -> Result<Database> {
        self.open_at(Location::new(store, path.into()), String::new(), None).await
    }

    /// Makes a database in a new folder, which is removed when the last clone is dropped.
    pub async fn temporary(self) -> Result<Database> {
        let folder = TempDir::with_prefix("mergetree-")?;
        let path = folder.path().to_owned();
        self.open_local(&path, Some(folder)).await
    }

    async fn open_local(self, folder: &FilePath, temporary: Option<TempDir>) -> Result<Database> {
        let store = LocalStore::new(folder)?;
        let root = store.root().join("").display().to_string();
        self.open_at(Location::new(Arc::new(store), Path::default()), root, temporary).await
    }

    async fn open_at(self, location: Location, root: String, temporary: Option<TempDir>) -> Result<Database> {
        let configuration = self.config_file.as_deref().map(StorageConfiguration::read).transpose()?;
        let environment = self.environment.unwrap_or_default();
        let database = Database(Arc::new(Shared {
            log: Arc::new(CommitLog::open(location.folder("catalog"), environment.clone()).await?),
            configuration: configuration.unwrap_or_default(),
            tables: location.folder("tables"),
            open: Default::default(),
            _temporary: temporary,
            environment,
            root,
        }));
        database.recover_buffers().await;
        Ok(database)
    }
}
