//! The ways to open a [`Database`].

use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use futures::future::BoxFuture;
use object_store::ObjectStore;
use object_store::path::Path;
use tempfile::TempDir;

use super::database::{Database, Shared};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::storage::{CommitLog, Declaration, Disk, Location, StorageConfiguration};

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

    /// Reads ClickHouse's `<storage_configuration>` from an XML file, and from those in the `config.d` folder beside it.
    pub fn config_file(self, path: impl Into<PathBuf>) -> Self {
        Self { config_file: Some(path.into()), ..self }
    }

    /// The `<path>` of the [configuration file](Self::config_file), if it has one, to give to [`Self::open`].
    pub fn configured_path(&self) -> Result<Option<PathBuf>> {
        self.config_file.as_deref().map_or(Ok(None), StorageConfiguration::database_path)
    }

    /// Opens the database in a local folder, or at a URL that [`Disk::from_url`] takes. It is created if it is missing.
    ///
    /// A URL under the endpoint of a configured disk takes that disk's keys.
    pub async fn open(self, path: impl AsRef<FilePath>) -> Result<Database> {
        let disk = match path.as_ref().to_str().filter(|text| text.contains("://")) {
            Some(url) => self.configuration(None)?.open(&Declaration::of_url(url)?)?,
            None if self.environment.as_ref().is_some_and(|given| given.is_read_only)
                && !path.as_ref().is_dir() =>
            {
                bail!(NotFound, "there is no folder {}", path.as_ref().display())
            }
            None => Disk::local(path)?,
        };
        self.open_on(disk).await
    }

    /// Opens the database on `disk`, which is then its `default` one.
    pub async fn open_on(self, disk: Disk) -> Result<Database> {
        self.open_at(disk, None).await
    }

    /// Opens the database under `path` in any store that can create an object only if it is absent.
    pub async fn open_in(self, store: Arc<dyn ObjectStore>, path: impl Into<Path>) -> Result<Database> {
        self.open_on(Disk::new(store, path)).await
    }

    /// Makes a database in a new folder, which is removed when the last clone is dropped.
    pub async fn temporary(self) -> Result<Database> {
        let folder = TempDir::with_prefix("mergetree-")?;
        self.open_at(Disk::local(folder.path())?, Some(folder)).await
    }

    fn configuration(&self, base: Option<&FilePath>) -> Result<StorageConfiguration> {
        let given =
            self.environment.as_ref().map(|environment| Arc::clone(&environment.storage)).unwrap_or_default();
        given.of_database(base, self.config_file.as_deref())
    }

    fn open_at(self, disk: Disk, temporary: Option<TempDir>) -> BoxFuture<'static, Result<Database>> {
        Box::pin(async move {
            let storage = self.configuration(disk.folder.as_deref())?;
            let mut environment = self.environment.unwrap_or_default();
            if let Some(moves) = storage.move_pool_size {
                environment = environment.with_background_moves(moves as usize);
            }
            environment.is_read_only |= disk.is_read_only;
            let keep_free = storage.keep_free_bytes.max(disk.keep_free_bytes);
            let location = Location::root(Arc::new(disk.with_keep_free_space(keep_free)))
                .read_only_if(environment.is_read_only);
            environment.storage = Arc::new(storage);
            let catalog = location.folder("catalog");
            let log = Arc::new(CommitLog::open(catalog.clone(), environment.machine.clone()).await?);
            catalog.check_readable()?;
            let database = Database(Arc::new(Shared {
                log,
                tables: location.folder("tables"),
                open: Default::default(),
                processes: Arc::default(),
                _temporary: temporary,
                environment,
            }));
            database.recover_buffers().await;
            Ok(database)
        })
    }
}
