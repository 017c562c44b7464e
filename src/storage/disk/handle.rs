//! One disk: its store, and how it is read.

use std::fmt::{self, Debug};
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::path::Path;
use tokio::sync::Semaphore;

use super::file_cache::FileCache;
use super::policy::Space;
use crate::error::{Result, bail, error};
use crate::storage::local::LocalStore;

/// A place for a table's parts: a local folder, or a prefix in any [`ObjectStore`].
///
/// Give it a name with [`Environment::with_disk`](crate::Environment::with_disk).
#[derive(Clone)]
#[must_use]
pub struct Disk {
    pub(in crate::storage) store: Arc<dyn ObjectStore>,
    pub(in crate::storage) root: Path,
    pub(crate) kind: &'static str,
    /// What goes before an object's path for other programs to find it.
    pub(crate) address: String,
    pub(crate) folder: Option<PathBuf>,
    pub(crate) keep_free_bytes: u64,
    pub(crate) is_read_only: bool,
    /// Whether a request takes so long that it pays to send several at once.
    pub(crate) is_remote: bool,
    /// Ranges that are closer than this are read as one.
    pub(in crate::storage) seek_bytes: u64,
    /// A store's errors can quote these.
    pub(in crate::storage) secrets: Vec<String>,
    pub(in crate::storage) cache: Option<Arc<FileCache>>,
    /// Each read of a local file takes a thread, and each thread comes to hold freed memory.
    pub(in crate::storage) local_reads: Arc<Semaphore>,
}

impl Disk {
    /// The objects under `prefix` in `store`.
    pub fn new(store: Arc<dyn ObjectStore>, prefix: impl Into<Path>) -> Self {
        // The trait has no other way to tell, and a wrong guess costs only speed.
        let name = store.to_string();
        Self {
            is_remote: !["LocalStore", "LocalFileSystem", "InMemory"]
                .iter()
                .any(|near| name.starts_with(near)),
            store,
            root: prefix.into(),
            kind: "object_store",
            address: String::new(),
            folder: None,
            keep_free_bytes: 0,
            is_read_only: false,
            seek_bytes: 1 << 20,
            secrets: vec![],
            cache: None,
            local_reads: Arc::new(Semaphore::new(2 * datafusion::common::utils::get_available_parallelism())),
        }
    }

    /// A local folder, which is created if it is missing. Policies watch its free space.
    pub fn local(folder: impl AsRef<FilePath>) -> Result<Self> {
        let store = LocalStore::new(folder)?;
        let (folder, address) = (Some(store.root().to_owned()), store.root().join("").display().to_string());
        Ok(Self { kind: "local", folder, address, ..Self::new(Arc::new(store), Path::default()) })
    }

    /// Keeps up to `max_bytes` of what is read from it in `folder`, where it outlasts the process.
    pub fn with_cache(self, folder: impl AsRef<FilePath>, max_bytes: u64) -> Result<Self> {
        Ok(Self { cache: Some(Arc::new(FileCache::open(Some(folder.as_ref()), max_bytes)?)), ..self })
    }

    /// Leaves this much of a local disk unused.
    pub fn with_keep_free_space(self, bytes: u64) -> Self {
        Self { keep_free_bytes: bytes, ..self }
    }

    /// Refuses every write before it is sent.
    pub fn read_only(self) -> Self {
        Self { is_read_only: true, ..self }
    }

    /// The folder `path` of it.
    pub(crate) fn within(&self, path: &str) -> Result<Self> {
        let inner = Path::parse(path)
            .map_err(|cause| error!(Invalid, "'{path}' is no path inside a disk: {cause}"))?;
        Ok(Self { root: self.root.parts().chain(inner.parts()).collect(), ..self.clone() })
    }

    /// Only a local disk has a limit.
    pub(crate) fn space(&self) -> Space {
        match self.folder.as_ref().map(fs4::statvfs) {
            Some(Ok(found)) => Space {
                free: found.available_space().saturating_sub(self.keep_free_bytes),
                total: found.total_space().saturating_sub(self.keep_free_bytes),
            },
            _ => Space::UNLIMITED,
        }
    }

    pub(crate) fn cache_folder(&self) -> Option<&FilePath> {
        self.cache.as_ref()?.folder()
    }

    pub(in crate::storage) fn check_writable(&self) -> Result<()> {
        if self.is_read_only {
            bail!(Invalid, "it is open read-only");
        }
        Ok(())
    }
}

/// A store's own can show its credentials.
impl Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Disk({}, {}{})", self.kind, self.address, self.root)
    }
}
