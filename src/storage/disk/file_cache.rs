//! Stored bytes of a slow disk, kept in memory and in a local folder.
//!
//! Each block is a file with a checksum, which takes its name when whole. So there is nothing to flush, a crash costs
//! at most a miss, and processes can share the folder.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use crate::error::{Error, Result};

const MAX_MEMORY_BYTES: u64 = 64 << 20;

/// The hash of an object's path, which is never reused, and a block of it.
pub(in crate::storage) type Key = (u128, u64);

/// Values up to a total size. The one that was used longest ago leaves first.
#[derive(Debug)]
struct Recent<T> {
    entries: BTreeMap<Key, (T, u64, u64)>,
    by_use: BTreeMap<u64, Key>,
    bytes: u64,
    max_bytes: u64,
}

impl<T: Clone> Recent<T> {
    fn new(max_bytes: u64) -> Mutex<Self> {
        Mutex::new(Self { entries: BTreeMap::new(), by_use: BTreeMap::new(), bytes: 0, max_bytes })
    }

    fn remove(&mut self, key: &Key) -> Option<(T, u64)> {
        let (value, bytes, used) = self.entries.remove(key)?;
        self.by_use.remove(&used);
        self.bytes -= bytes;
        Some((value, bytes))
    }

    /// Gives those that have to leave.
    fn insert(&mut self, key: Key, value: T, bytes: u64) -> Vec<Key> {
        self.remove(&key);
        let (now, mut evicted) = (self.by_use.last_key_value().map_or(0, |(used, _)| used + 1), vec![]);
        self.entries.insert(key, (value, bytes, now));
        self.by_use.insert(now, key);
        self.bytes += bytes;
        while self.bytes > self.max_bytes
            && let Some((_, oldest)) = self.by_use.pop_first()
        {
            self.remove(&oldest);
            evicted.push(oldest);
        }
        evicted
    }

    fn get(&mut self, key: &Key) -> Option<T> {
        let (value, bytes) = self.remove(key)?;
        self.insert(*key, value.clone(), bytes);
        Some(value)
    }

    fn remove_all(&mut self, objects: &[u128]) -> Vec<Key> {
        let keys: Vec<_> =
            self.entries.keys().filter(|key| objects.binary_search(&key.0).is_ok()).copied().collect();
        keys.iter().for_each(|key| _ = self.remove(key));
        keys
    }
}

#[derive(Debug)]
pub(in crate::storage) struct FileCache {
    folder: Option<PathBuf>,
    memory: Mutex<Recent<Bytes>>,
    files: Mutex<Recent<()>>,
}

fn parse(name: &str) -> Option<Key> {
    let (object, block) = name.strip_suffix(".block")?.split_once('-')?;
    u128::from_str_radix(object, 16).ok().zip(block.parse().ok())
}

impl FileCache {
    /// Without a folder it is all in memory.
    pub fn open(folder: Option<&Path>, max_bytes: u64) -> Result<Self> {
        let memory = Recent::new(if folder.is_some() { max_bytes.min(MAX_MEMORY_BYTES) } else { max_bytes });
        let cache = Self { folder: folder.map(Path::to_owned), memory, files: Recent::new(max_bytes) };
        let Some(folder) = folder else { return Ok(cache) };
        let listing = fs::create_dir_all(folder).and_then(|()| folder.read_dir());
        let listing = listing
            .map_err(|cause| Error::from(cause).at(format_args!("cannot use folder {}", folder.display())))?;
        let mut found = vec![];
        for file in listing.flatten() {
            let (name, Ok(about)) = (file.file_name().to_string_lossy().into_owned(), file.metadata()) else {
                continue;
            };
            found.extend(parse(&name).map(|key| (about.modified().ok(), key, about.len())));
            if name.ends_with(".unfinished-block") {
                _ = fs::remove_file(file.path());
            }
        }
        found.sort();
        found.into_iter().for_each(|(_, key, bytes)| cache.count(key, bytes));
        Ok(cache)
    }

    pub fn object(path: &str) -> u128 {
        xxh3_128(path.as_bytes())
    }

    pub fn folder(&self) -> Option<&Path> {
        self.folder.as_deref()
    }

    fn file(&self, (object, block): Key) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(format!("{object:032x}-{block}.block")))
    }

    fn delete(&self, keys: Vec<Key>) {
        keys.into_iter().filter_map(|key| self.file(key)).for_each(|file| _ = fs::remove_file(file));
    }

    fn count(&self, key: Key, bytes: u64) {
        let evicted = self.files.lock().insert(key, (), bytes);
        self.delete(evicted);
    }

    fn checksum((object, block): Key, bytes: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new_with_initial(object as u32 ^ block as u32);
        hasher.update(bytes);
        hasher.finalize().to_le_bytes()
    }

    /// It may wait for the local disk, as may the next two.
    pub fn get(&self, key: Key) -> Option<Bytes> {
        if let Some(bytes) = self.memory.lock().get(&key) {
            self.files.lock().get(&key);
            return Some(bytes);
        }
        let stored = Bytes::from(fs::read(self.file(key)?).ok()?);
        stored.split_first_chunk().filter(|(sum, bytes)| **sum == Self::checksum(key, bytes))?;
        self.count(key, stored.len() as u64);
        self.memory.lock().insert(key, stored.slice(4..), stored.len() as u64);
        Some(stored.slice(4..))
    }

    pub fn insert(&self, key: Key, bytes: &[u8]) {
        let stored = Bytes::from([&Self::checksum(key, bytes), bytes].concat());
        self.memory.lock().insert(key, stored.slice(4..), stored.len() as u64);
        let Some(file) = self.file(key) else { return };
        let staged = file.with_extension(format!("{}.unfinished-block", rand::random::<u64>()));
        match fs::write(&staged, &stored).and_then(|()| fs::rename(&staged, file)) {
            Ok(()) => self.count(key, stored.len() as u64),
            Err(error) => {
                tracing::warn!(%error, "a block was not cached");
                _ = fs::remove_file(staged);
            }
        }
    }

    pub fn forget(&self, mut objects: Vec<u128>) {
        objects.sort_unstable();
        self.memory.lock().remove_all(&objects);
        let keys = self.files.lock().remove_all(&objects);
        self.delete(keys);
    }
}
