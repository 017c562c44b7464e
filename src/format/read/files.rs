//! The files that a pattern names, on this machine or in a bucket.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use object_store::ObjectMeta;
use parquet::file::reader::{ChunkReader, Length};
use tokio::runtime::Handle;

use crate::error::{Result, bail, error};

use crate::storage::Location;

const REMOTE_STEP_BYTES: u64 = 8 << 20;

#[derive(Clone, Debug)]
pub(crate) enum InputFile {
    Local(PathBuf),
    Remote(RemoteFile),
}

/// Its reads block, so they are for threads that may.
#[derive(Clone, Debug)]
pub(crate) struct RemoteFile {
    bucket: Location,
    object: ObjectMeta,
    runtime: Handle,
    /// By offset.
    fetched: Arc<BTreeMap<u64, Bytes>>,
}

impl RemoteFile {
    /// With `ranges` fetched together.
    pub fn prefetched(&self, ranges: Vec<Range<u64>>) -> Result<Self> {
        let fetched = self.runtime.block_on(try_join_all(
            ranges.iter().map(|range| self.bucket.get_of(&self.object, range.clone())),
        ))?;
        Ok(Self {
            fetched: Arc::new(ranges.iter().map(|range| range.start).zip(fetched).collect()),
            ..self.clone()
        })
    }

    /// Some of what it has from `start` on: at least `length` bytes, unless it ends before.
    fn at(&self, start: u64, length: u64) -> Result<Bytes> {
        let end = self.object.size.min(start.saturating_add(length));
        match self.fetched.range(..=start).next_back() {
            _ if start >= end => Ok(Bytes::new()),
            Some((offset, bytes)) if offset + bytes.len() as u64 >= end => {
                Ok(bytes.slice((start - offset) as usize..))
            }
            _ => self.runtime.block_on(
                self.bucket
                    .get_of(&self.object, start..self.object.size.min(end.max(start + REMOTE_STEP_BYTES))),
            ),
        }
    }

    fn reader(&self, position: u64) -> RemoteReader {
        RemoteReader { file: self.clone(), position, pending: Bytes::new() }
    }
}

pub(crate) struct RemoteReader {
    file: RemoteFile,
    position: u64,
    pending: Bytes,
}

impl Read for RemoteReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.pending.is_empty() {
            self.pending = self.file.at(self.position, 1).map_err(io::Error::other)?;
        }
        let taken = self.pending.split_to(into.len().min(self.pending.len()));
        into[..taken.len()].copy_from_slice(&taken);
        self.position += taken.len() as u64;
        Ok(taken.len())
    }
}

impl Length for RemoteFile {
    fn len(&self) -> u64 {
        self.object.size
    }
}

impl ChunkReader for RemoteFile {
    type T = RemoteReader;

    fn get_read(&self, start: u64) -> parquet::errors::Result<RemoteReader> {
        Ok(self.reader(start))
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        let bytes = self.at(start, length as u64).map_err(io::Error::other)?;
        Ok(bytes.slice(..length.min(bytes.len())))
    }
}

impl InputFile {
    pub fn name(&self) -> PathBuf {
        match self {
            Self::Local(path) => path.clone(),
            Self::Remote(file) => format!("{}{}", file.bucket.disk.address, file.object.location).into(),
        }
    }

    pub(super) fn open(&self) -> Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Local(path) => Box::new(File::open(path)?),
            Self::Remote(file) => Box::new(file.reader(0)),
        })
    }

    /// The objects under `folder` that match `pattern`, which is as for [`find_files`]. Without one it is the object itself.
    pub async fn find_in(folder: Location, pattern: Option<&str>) -> Result<Vec<Self>> {
        let mut objects = match pattern {
            None => Vec::from_iter(folder.as_object().await?),
            Some(pattern) => {
                let glob = |text: &String| {
                    glob::Pattern::new(text)
                        .map_err(|cause| error!(Invalid, "'{pattern}' is not a glob: {cause}"))
                };
                let (globs, prefix) = (
                    expand_braces(pattern)?.iter().map(glob).collect::<Result<Vec<_>>>()?,
                    folder.to_string(),
                );
                let options =
                    glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
                let mut objects = folder.objects().await?;
                objects.retain(|object| {
                    globs.iter().any(|glob| {
                        glob.matches_with(
                            object.location.as_ref()[prefix.len()..].trim_start_matches('/'),
                            options,
                        )
                    })
                });
                objects
            }
        };
        if objects.is_empty() {
            bail!(
                Invalid,
                "there is no object '{}'",
                [&folder.address()[..]].into_iter().chain(pattern).collect::<Vec<_>>().join("/")
            );
        }
        objects.sort_by(|a, b| a.location.cmp(&b.location));
        let file = |object| {
            Self::Remote(RemoteFile {
                bucket: folder.clone(),
                object,
                runtime: Handle::current(),
                fetched: Arc::default(),
            })
        };
        Ok(objects.into_iter().map(file).collect())
    }
}

/// The files that match `pattern`, in order. It may have `*`, `?`, `**`, `{a,b}` and `{1..3}`.
pub(crate) fn find_files(pattern: &str) -> Result<Vec<InputFile>> {
    if Path::new(pattern).exists() && !Path::new(pattern).is_dir() {
        return Ok(vec![InputFile::Local(pattern.into())]);
    }
    let mut files = vec![];
    for alternative in expand_braces(pattern)? {
        let found = glob::glob(&alternative)
            .map_err(|cause| error!(Invalid, "'{pattern}' is not a path or glob: {cause}"))?;
        files.extend(found.collect::<Result<Vec<_>, _>>().map_err(|cause| error!(Storage, "{cause}"))?);
    }
    files.retain(|file| !file.is_dir());
    files.sort();
    files.dedup();
    if files.is_empty() {
        bail!(Invalid, "there is no file '{pattern}'");
    }
    Ok(files.into_iter().map(InputFile::Local).collect())
}

fn expand_braces(pattern: &str) -> Result<Vec<String>> {
    const MAX_PATTERNS: usize = 100_000;
    let split = pattern.split_once('{').and_then(|(before, rest)| Some((before, rest.split_once('}')?)));
    let Some((before, (inside, after))) = split else { return Ok(vec![pattern.into()]) };
    let choices: Vec<String> = match inside.split_once("..") {
        Some((first, last)) if let (Ok(from), Ok(to)) = (first.parse::<u64>(), last.parse()) => {
            let width = if first.starts_with('0') { first.len() } else { 0 };
            (from..=to).take(MAX_PATTERNS + 1).map(|number| format!("{number:0width$}")).collect()
        }
        _ => inside.split(',').map(String::from).collect(),
    };
    let endings = expand_braces(after)?;
    if choices.len() * endings.len() > MAX_PATTERNS {
        bail!(Limit, "'{pattern}' stands for more than {MAX_PATTERNS} names");
    }
    Ok(choices
        .iter()
        .flat_map(|choice| endings.iter().map(move |ending| format!("{before}{choice}{ending}")))
        .collect())
}
