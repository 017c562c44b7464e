//! A local folder whose writes survive a power cut.

use std::fmt::{self, Display};
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, Extensions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::durability::Durability;

/// An [`ObjectStore`] on a local folder that syncs each file, and its name, before a write returns.
///
/// Use it in place of `object_store`'s [`LocalFileSystem`], which never syncs.
#[derive(Debug)]
pub struct LocalStore {
    root: PathBuf,
    files: LocalFileSystem,
}

impl LocalStore {
    /// A store rooted at `folder`, which is created if it is missing.
    pub fn new(folder: impl AsRef<FilePath>) -> crate::Result<Self> {
        let folder = folder.as_ref();
        let open = || -> crate::Result<Self> {
            create_folder(&std::path::absolute(folder)?)?;
            let root = folder.canonicalize()?;
            Ok(Self { files: LocalFileSystem::new_with_prefix(&root)?, root })
        };
        open().map_err(|error| error.at(format_args!("cannot use folder {}", folder.display())))
    }

    pub(crate) fn root(&self) -> &FilePath {
        &self.root
    }
}

impl Display for LocalStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LocalStore({})", self.root.display())
    }
}

fn folder_of(path: &FilePath) -> &FilePath {
    path.parent().unwrap_or(path)
}

pub(crate) fn sync_folder(folder: &FilePath) -> io::Result<()> {
    // Windows cannot open a folder, and journals its names anyway.
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// A new folder's own name is durable only once its parent is synced.
pub(crate) fn create_folder(folder: &FilePath) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else {
        return Ok(());
    };
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if !folder.is_dir() => Err(error),
        _ => sync_folder(parent),
    }
}

/// A file that takes its name only when whole. Dropping it removes it.
#[derive(Debug)]
struct Staged {
    file: NamedTempFile,
    target: PathBuf,
    sync: bool,
}

impl Staged {
    fn new(target: PathBuf, extensions: &Extensions) -> io::Result<Self> {
        create_folder(folder_of(&target))?;
        // The target's name comes first, so that garbage collection knows a crash's leftovers.
        let mut prefix = target.file_name().unwrap_or_default().to_owned();
        prefix.push(".");
        let file = tempfile::Builder::new()
            .prefix(&prefix)
            .suffix(".tmp")
            .make_in(folder_of(&target), |path| File::create_new(path))?;
        Ok(Self { file, target, sync: extensions.get() != Some(&Durability::Unsynced) })
    }

    fn write(&mut self, offset: u64, payload: &PutPayload) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(offset))?;
        payload.iter().try_for_each(|bytes| self.file.write_all(bytes))
    }

    fn publish(self, overwrite: bool) -> io::Result<PutResult> {
        if self.sync {
            self.file.as_file().sync_all()?;
        }
        if overwrite {
            self.file.persist(&self.target)?;
        } else {
            self.file.persist_noclobber(&self.target)?;
        }
        if self.sync {
            sync_folder(folder_of(&self.target))?;
        }
        Ok(PutResult { e_tag: None, version: None })
    }
}

async fn on_disk<T: Send + 'static>(
    location: Path,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await?.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            Error::AlreadyExists { path: location.to_string(), source: error.into() }
        }
        _ => Error::Generic {
            store: "local disk",
            source: io::Error::new(error.kind(), format!("{location}: {error}")).into(),
        },
    })
}

/// Whether a file of this name is an object of the same.
fn is_plain(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
}

/// The files in `folder` whose names come after `offset`. `None` unless it holds only files with plain names.
fn files_after(folder: &FilePath, offset: &str, prefix: &Path) -> Option<Vec<ObjectMeta>> {
    let mut objects = vec![];
    for entry in fs::read_dir(folder).ok()? {
        let entry = entry.ok().filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()))?;
        let name = entry.file_name().into_string().ok()?;
        if !is_plain(&name) {
            return None;
        }
        if *name > *offset {
            let metadata = entry.metadata().ok()?;
            let (location, last_modified) = (prefix.clone().join(name), metadata.modified().ok()?.into());
            objects.push(ObjectMeta {
                location,
                last_modified,
                size: metadata.len(),
                e_tag: None,
                version: None,
            });
        }
    }
    Some(objects)
}

#[derive(Debug)]
struct Upload {
    location: Path,
    staged: Arc<Mutex<Option<Staged>>>,
    offset: u64,
}

fn upload_ended() -> io::Error {
    io::Error::other("the upload has ended")
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, payload: PutPayload) -> UploadPart {
        let (staged, offset) = (Arc::clone(&self.staged), self.offset);
        self.offset += payload.content_length() as u64;
        Box::pin(on_disk(self.location.clone(), move || {
            staged.lock().as_mut().ok_or_else(upload_ended)?.write(offset, &payload)
        }))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let staged = Arc::clone(&self.staged);
        let publish = move || staged.lock().take().ok_or_else(upload_ended)?.publish(true);
        on_disk(self.location.clone(), publish).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.staged.lock().take();
        Ok(())
    }
}

#[async_trait]
impl ObjectStore for LocalStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        if matches!(options.mode, PutMode::Update(_)) || !options.attributes.is_empty() {
            let operation = "a put with attributes or a precondition".into();
            return Err(Error::NotImplemented { operation, implementer: self.to_string() });
        }
        let target = self.files.path_to_filesystem(location)?;
        on_disk(location.clone(), move || {
            let mut staged = Staged::new(target, &options.extensions)?;
            staged.write(0, &payload)?;
            staged.publish(options.mode == PutMode::Overwrite)
        })
        .await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let target = self.files.path_to_filesystem(location)?;
        let staged = on_disk(location.clone(), move || Staged::new(target, &options.extensions)).await?;
        let staged = Arc::new(Mutex::new(Some(staged)));
        Ok(Box::new(Upload { location: location.clone(), staged, offset: 0 }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.files.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.files.get_ranges(location, ranges).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list(prefix)
    }

    /// `LocalFileSystem` makes a URL of each name before it compares them, which is most of its time in a large folder.
    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let in_prefix = prefix.filter(|prefix| offset.parent().as_ref() == Some(prefix));
        let (Some(prefix), Some(name), Ok(file)) = (
            in_prefix,
            offset.filename().filter(|name| is_plain(name)),
            self.files.path_to_filesystem(offset),
        ) else {
            return self.files.list_with_offset(prefix, offset);
        };
        let (files, prefix, offset, name) =
            (self.files.clone(), prefix.clone(), offset.clone(), name.to_owned());
        let listed = async move {
            let folder = prefix.clone();
            Ok::<_, Error>(
                match on_disk(prefix.clone(), move || Ok(files_after(folder_of(&file), &name, &folder)))
                    .await?
                {
                    Some(objects) => stream::iter(objects).map(Ok).boxed(),
                    None => files.list_with_offset(Some(&prefix), &offset),
                },
            )
        };
        stream::once(listed).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let folder = folder_of(&self.files.path_to_filesystem(to)?).to_owned();
        let created = folder.clone();
        on_disk(to.clone(), move || create_folder(&created)).await?;
        self.files.copy_opts(from, to, options).await?;
        on_disk(to.clone(), move || sync_folder(&folder)).await
    }
}
