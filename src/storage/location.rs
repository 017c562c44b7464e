//! A folder in an object store.

use std::fmt::{self, Display};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{Extensions, ObjectStore, ObjectStoreExt, PutMode, PutOptions};

use crate::error::Result;

/// Whether a write waits for the disk. It reaches [`LocalStore`](super::LocalStore) as a request
/// extension, which other stores ignore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    Synced,
    Unsynced,
}

impl Durability {
    fn extensions(self) -> Extensions {
        let mut extensions = Extensions::new();
        extensions.insert(self);
        extensions
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Location {
    store: Arc<dyn ObjectStore>,
    folder: Path,
}

impl Location {
    pub fn new(store: Arc<dyn ObjectStore>, folder: Path) -> Self {
        Self { store, folder }
    }

    pub fn folder(&self, name: &str) -> Self {
        Self::new(Arc::clone(&self.store), self.path(name))
    }

    pub fn path(&self, name: &str) -> Path {
        self.folder.clone().join(name)
    }

    /// `None` if there is no such object.
    pub async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        found(async { self.store.get(&self.path(name)).await?.bytes().await }.await)
    }

    /// `None` if there is no such object.
    pub async fn get_ranges(&self, name: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        found(self.store.get_ranges(&self.path(name), ranges).await)
    }

    /// The last `length` bytes, or as many as it has. Not every store takes a range from the end.
    pub async fn get_tail(&self, name: &str, length: u64) -> Result<Option<Bytes>> {
        let path = self.path(name);
        found(
            async {
                let size = self.store.head(&path).await?.size;
                self.store.get_range(&path, size.saturating_sub(length)..size).await
            }
            .await,
        )
    }

    pub async fn put(
        &self,
        name: &str,
        bytes: Bytes,
        mode: PutMode,
        durability: Durability,
    ) -> object_store::Result<()> {
        let options = PutOptions { mode, extensions: durability.extensions(), ..Default::default() };
        self.store.put_opts(&self.path(name), bytes.into(), options).await.map(drop)
    }

    /// One request for a small object, and a multipart upload for a large one.
    pub fn writer(&self, name: &str, durability: Durability) -> BufWriter {
        BufWriter::new(Arc::clone(&self.store), self.path(name))
            .with_max_concurrency(4)
            .with_extensions(durability.extensions())
    }

    /// The names of the objects and of the folders directly inside.
    pub async fn list(&self) -> Result<(Vec<String>, Vec<String>)> {
        let listing = self.store.list_with_delimiter(Some(&self.folder)).await?;
        let name = |path: &Path| path.filename().map(str::to_owned);
        Ok((
            listing.objects.iter().filter_map(|object| name(&object.location)).collect(),
            listing.common_prefixes.iter().filter_map(name).collect(),
        ))
    }

    /// An object that is already gone is no error: several processes collect the same garbage.
    pub async fn delete(&self, names: impl IntoIterator<Item = String>) -> Result<()> {
        self.delete_paths(names.into_iter().map(|name| self.path(&name)).collect()).await
    }

    /// Deletes everything below this folder.
    pub async fn clear(&self) -> Result<()> {
        let objects = self.store.list(Some(&self.folder)).map_ok(|object| object.location);
        self.delete_paths(objects.try_collect().await?).await
    }

    async fn delete_paths(&self, paths: Vec<Path>) -> Result<()> {
        let mut deleted = self.store.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(result) = deleted.next().await {
            found(result)?;
        }
        Ok(())
    }
}

impl Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.folder.fmt(f)
    }
}

fn found<T>(result: object_store::Result<T>) -> Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => Ok(Some(other?)),
    }
}
