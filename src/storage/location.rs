//! A folder on a disk.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutOptions};
use tokio::sync::SemaphorePermit;

use super::disk::{Access, Disk, FileCache, hdfs};
use super::durability::Durability;
use super::ranges::coalesced;
use crate::error::{Error, Result, bail, error};
use crate::tasks::compute;

/// What a cache fetches and keeps at a time.
const BLOCK_BYTES: u64 = 256 << 10;
/// The block that stands for an object which is read whole.
const WHOLE: u64 = u64::MAX;

#[derive(Clone, Debug)]
pub(crate) struct Location {
    pub disk: Arc<Disk>,
    folder: Path,
    cache: Option<Arc<FileCache>>,
    /// Only on a web disk.
    access: Option<Arc<Access>>,
}

/// The part of `wanted` that `bytes` has, which start at `start`.
fn clipped(bytes: &Bytes, start: u64, wanted: &Range<u64>) -> Bytes {
    let at = |offset: u64| offset.saturating_sub(start).min(bytes.len() as u64) as usize;
    bytes.slice(at(wanted.start)..at(wanted.end))
}

impl Location {
    pub fn new(store: Arc<dyn ObjectStore>, folder: Path) -> Self {
        Self::root(Arc::new(Disk::new(store, folder)))
    }

    pub fn root(disk: Arc<Disk>) -> Self {
        Self { folder: disk.root.clone(), access: (disk.kind == "web").then(Arc::default), disk, cache: None }
    }

    pub fn folder(&self, name: &str) -> Self {
        Self { folder: self.path(name), access: self.access.as_ref().map(|_| Arc::default()), ..self.clone() }
    }

    /// For objects that never change, which the disk's cache may keep.
    pub fn cached(self) -> Self {
        Self { cache: self.disk.cache.clone(), ..self }
    }

    pub fn uncached(self) -> Self {
        Self { cache: None, ..self }
    }

    pub fn read_only_if(self, is_read_only: bool) -> Self {
        if is_read_only {
            Self { disk: Arc::new(self.disk.as_ref().clone().read_only()), ..self }
        } else {
            self
        }
    }

    pub fn path(&self, name: &str) -> Path {
        self.folder.clone().join(hdfs::stored_name(name).as_ref())
    }

    /// Where other programs find it.
    pub fn address(&self) -> String {
        format!("{}{}", self.disk.address, self.folder)
    }

    pub fn check_writable(&self) -> Result<()> {
        self.disk
            .check_writable()
            .map_err(|error| error.at(format_args!("cannot write to '{}'", self.address())))
    }

    /// For a folder that has seemed empty. A web host that has refused all of it may have been hiding it.
    pub fn check_readable(&self) -> Result<()> {
        match self.access.as_ref().is_some_and(|access| access.is_all_refused()) {
            true => Err(error!(
                Storage,
                "the host refuses '{}' (403): it is not there, or may not be read",
                self.address()
            )
            .named("ACCESS_DENIED")),
            false => Ok(()),
        }
    }

    /// A store's error, without the disk's secrets.
    pub(super) fn failed(&self, cause: impl Into<Error>) -> Error {
        cause.into().hiding(&self.disk.secrets)
    }

    fn found<T>(&self, result: object_store::Result<T>) -> Result<Option<T>> {
        match result {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            other => other.map(Some).map_err(|error| self.failed(error)),
        }
    }

    async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        if self.disk.is_remote { None } else { self.disk.local_reads.acquire().await.ok() }
    }

    fn object(&self, name: &str) -> u128 {
        FileCache::object(self.path(name).as_ref())
    }

    /// `None` if there is no such object.
    pub async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let fetch = async {
            let _turn = self.turn().await;
            let (store, path) = (&self.disk.store, self.path(name));
            let read = async { store.get(&path).await?.bytes().await }.await;
            self.found(match &self.access {
                Some(access) => Box::pin(access.interpret(store, &path, read)).await,
                None => read,
            })
        };
        let Some(cache) = &self.cache else { return fetch.await };
        let (key, [reader, writer]) = ((self.object(name), WHOLE), [cache; 2].map(Arc::clone));
        if let Some(bytes) = compute(move || Ok(reader.get(key))).await? {
            return Ok(Some(bytes));
        }
        let fetched = fetch.await?;
        compute(move || Ok(fetched.inspect(|bytes| writer.insert(key, bytes)))).await
    }

    /// `None` if there is no such object. A range that passes its end comes short. All requests go out together.
    pub async fn get_ranges(&self, name: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let Some(cache) = &self.cache else { return self.fetch_ranges(name, ranges).await };
        let blocks_of = |range: &Range<u64>| range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
        let wanted: BTreeSet<u64> = ranges.iter().flat_map(blocks_of).collect();
        let (object, [reader, writer]) = (self.object(name), [cache; 2].map(Arc::clone));
        let look_up =
            move || Ok(wanted.into_iter().map(|block| (block, reader.get((object, block)))).collect());
        let mut blocks: BTreeMap<u64, Option<Bytes>> = compute(look_up).await?;
        let missing = blocks.iter().filter(|(_, bytes)| bytes.is_none());
        let missing: Vec<_> =
            missing.map(|(block, _)| block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES).collect();
        if !missing.is_empty() {
            let Some(fetched) = self.fetch_ranges(name, &missing).await? else { return Ok(None) };
            let fetched: Vec<_> =
                missing.iter().map(|range| range.start / BLOCK_BYTES).zip(fetched).collect();
            blocks.extend(fetched.iter().map(|(block, bytes)| (*block, Some(bytes.clone()))));
            compute(move || {
                fetched.iter().for_each(|(block, bytes)| writer.insert((object, *block), bytes));
                Ok(())
            })
            .await?;
        }
        let joined = |range: &Range<u64>| {
            let pieces = blocks
                .range(blocks_of(range))
                .filter_map(|(block, bytes)| Some(clipped(bytes.as_ref()?, block * BLOCK_BYTES, range)));
            Bytes::from(pieces.collect::<Vec<_>>().concat())
        };
        Ok(Some(ranges.iter().map(joined).collect()))
    }

    async fn fetch_ranges(&self, name: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let error = match self.request_ranges(name, ranges).await {
            Err(error) => error,
            fetched => return fetched,
        };
        match self.size(name).await {
            // Each store has an error of its own for a range that starts past the end.
            Ok(Some(size)) if ranges.iter().any(|range| range.start >= size) => {
                bail!(Corrupt, "it is cut short, at {size} bytes")
            }
            // A local folder also refuses one that only ends there.
            Ok(Some(size)) if !self.disk.is_remote && ranges.iter().any(|range| range.end > size) => {
                let within: Vec<_> = ranges.iter().map(|range| range.start..range.end.min(size)).collect();
                self.request_ranges(name, &within).await
            }
            _ => Err(error),
        }
    }

    async fn request_ranges(&self, name: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let (store, path) = (&self.disk.store, self.path(name));
        if !self.disk.is_remote {
            let _turn = self.turn().await;
            return self.found(store.get_ranges(&path, ranges).await);
        }
        let runs = coalesced(ranges, self.disk.seek_bytes);
        let fetched =
            self.found(try_join_all(runs.iter().map(|run| store.get_range(&path, run.clone()))).await)?;
        let cut = |fetched: &[Bytes], range: &Range<u64>| {
            let run = runs.partition_point(|run| run.start <= range.start) - 1;
            clipped(&fetched[run], runs[run].start, range)
        };
        Ok(fetched.map(|fetched| ranges.iter().map(|range| cut(&fetched, range)).collect()))
    }

    /// Drops what the disk's cache has of these objects.
    pub fn uncache<'a>(&self, names: impl IntoIterator<Item = &'a str>) {
        if let Some(cache) = &self.cache {
            cache.forget(names.into_iter().map(|name| self.object(name)).collect());
        }
    }

    /// `None` if there is no such object, here and next.
    pub async fn size(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.found(self.disk.store.head(&self.path(name)).await)?.map(|object| object.size))
    }

    /// The last `length` bytes, or as many as it has. Not every store takes a range from the end.
    pub async fn get_tail(&self, name: &str, length: u64) -> Result<Option<Bytes>> {
        let Some(size) = self.size(name).await? else { return Ok(None) };
        self.found(self.disk.store.get_range(&self.path(name), size.saturating_sub(length)..size).await)
    }

    pub async fn put(&self, name: &str, bytes: Bytes, mode: PutMode, durability: Durability) -> Result<()> {
        self.check_writable()?;
        let options = PutOptions { mode, extensions: durability.extensions(), ..Default::default() };
        self.disk
            .store
            .put_opts(&self.path(name), bytes.into(), options)
            .await
            .map(drop)
            .map_err(|error| self.failed(error))
    }

    /// The names of the objects and of the folders directly inside. What is left of an unfinished write has a name that starts
    /// with its object's, and ends in `.tmp`.
    pub async fn list(&self) -> Result<(Vec<String>, Vec<String>)> {
        if self.disk.kind == "web" {
            bail!(Unsupported, "a web disk cannot be listed");
        }
        let listing = self
            .disk
            .store
            .list_with_delimiter(Some(&self.folder))
            .await
            .map_err(|error| self.failed(error))?;
        let name = |path: &Path| path.filename().map(str::to_owned);
        Ok((
            listing
                .objects
                .iter()
                .filter_map(|object| name(&object.location))
                .map(hdfs::listed_name)
                .collect(),
            listing.common_prefixes.iter().filter_map(name).collect(),
        ))
    }

    /// The sizes, by name, of the objects that come after `name`, in a folder that has no others inside.
    pub async fn list_after(&self, name: &str) -> Result<BTreeMap<String, u64>> {
        let objects = self.disk.store.list_with_offset(Some(&self.folder), &self.path(name));
        let objects: Vec<_> = objects.try_collect().await.map_err(|error| self.failed(error))?;
        Ok(objects
            .iter()
            .filter_map(|object| Some((hdfs::listed_name(object.location.filename()?.into()), object.size)))
            .collect())
    }

    /// Every object below this folder.
    pub async fn objects(&self) -> Result<Vec<ObjectMeta>> {
        self.disk.store.list(Some(&self.folder)).try_collect().await.map_err(|error| self.failed(error))
    }

    /// This folder's own path as an object, which belongs to somebody else and can change.
    pub async fn as_object(&self) -> Result<Option<ObjectMeta>> {
        self.found(self.disk.store.head(&self.folder).await)
    }

    /// Some of `object`, unless it has changed.
    pub async fn get_of(&self, object: &ObjectMeta, range: Range<u64>) -> Result<Bytes> {
        let options = GetOptions::new().with_range(Some(range)).with_if_match(object.e_tag.clone());
        let get = async { self.disk.store.get_opts(&object.location, options).await?.bytes().await };
        get.await.map_err(|error| self.failed(error))
    }

    /// An object that is already gone is no error: several processes collect the same garbage.
    pub async fn delete(&self, names: Vec<String>) -> Result<()> {
        self.uncache(names.iter().map(String::as_str));
        self.delete_paths(names.iter().map(|name| self.path(name)).collect()).await
    }

    /// Deletes everything below this folder.
    pub async fn clear(&self) -> Result<()> {
        self.delete_paths(self.objects().await?.into_iter().map(|object| object.location).collect()).await
    }

    async fn delete_paths(&self, paths: Vec<Path>) -> Result<()> {
        if paths.is_empty() {
            return Ok(());
        }
        self.check_writable()?;
        let mut deleted = self.disk.store.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(result) = deleted.next().await {
            self.found(result)?;
        }
        Ok(())
    }
}

impl Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.folder.fmt(f)
    }
}
