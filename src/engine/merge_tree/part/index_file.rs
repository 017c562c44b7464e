//! An index's file: the blocks of each segment in turn, and then a directory of their sizes and CRC-32s.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::listed::IndexFile;
use super::reader::PartReader;
use crate::error::{Result, error};
use crate::storage::{BlockCache, BlockKey, envelope};

pub(crate) const INDEX_KIND: &str = "index";

/// With its checksum.
pub(crate) type BlockPlace = (Range<u64>, u32);

/// For each segment, its blocks.
pub(crate) type Directory = Vec<Vec<BlockPlace>>;

impl IndexFile {
    /// `what` tells apart the things that start at one byte.
    pub fn key(&self, what: u32, start: u64) -> BlockKey {
        BlockKey { part: self.object, column: what, subcolumn: 0, block: start as usize }
    }

    pub async fn fetch(&self, reader: &PartReader, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let fetched = reader
            .data
            .get_ranges(&self.name(), ranges)
            .await
            .map_err(|error| reader.part.failed(&reader.data, &self.name(), error))?;
        let fetched = fetched.ok_or_else(|| reader.part.missing(&reader.data, &self.name()))?;
        reader.metrics.requests.add(ranges.len());
        reader.metrics.bytes.add(fetched.iter().map(Bytes::len).sum());
        Ok(fetched)
    }

    pub async fn directory(&self, reader: &PartReader, cache: &BlockCache) -> Result<Arc<Directory>> {
        if let Some(directory) = cache.get(&self.key(1, 0)) {
            return Ok(directory);
        }
        let (bytes, mut end) =
            (self.fetch(reader, std::slice::from_ref(&(self.directory..self.bytes))).await?.concat(), 0);
        let sizes: Vec<Vec<(u64, u32)>> = envelope::open(INDEX_KIND, &bytes)
            .map_err(|error| reader.part.failed(&reader.data, &self.name(), error))?;
        let mut place = |(size, checksum): (u64, u32)| {
            end += size;
            (end - size..end, checksum)
        };
        let directory: Arc<Directory> = Arc::new(
            sizes.into_iter().map(|segment| segment.into_iter().map(&mut place).collect()).collect(),
        );
        cache.insert(self.key(1, 0), Arc::clone(&directory) as _, 2 * bytes.len() as u64);
        Ok(directory)
    }

    /// Those that `cache` lacks are fetched together.
    pub async fn blocks(
        &self,
        reader: &PartReader,
        cache: Option<&BlockCache>,
        places: &[&BlockPlace],
    ) -> Result<Vec<Bytes>> {
        let known = |(range, _): &&BlockPlace| match range.is_empty() {
            true => Some(Bytes::new()),
            false => cache?.get::<Bytes>(&self.key(0, range.start)).as_deref().cloned(),
        };
        let mut blocks: Vec<_> = places.iter().map(known).collect();
        let missing: Vec<_> = (0..places.len()).filter(|at| blocks[*at].is_none()).collect();
        let ranges: Vec<_> = missing.iter().map(|at| places[*at].0.clone()).collect();
        let fetched = if ranges.is_empty() { vec![] } else { self.fetch(reader, &ranges).await? };
        for (at, mut bytes) in missing.into_iter().zip(fetched) {
            let (Range { start, .. }, checksum) = places[at];
            if crc32fast::hash(&bytes) != *checksum {
                let fault = error!(Corrupt, "the checksum of the block at byte {start} does not match");
                return Err(reader.part.failed(&reader.data, &self.name(), fault));
            }
            if let Some(cache) = cache {
                // It may be a slice of a much larger read.
                bytes = Bytes::copy_from_slice(&bytes);
                cache.insert(self.key(0, *start), Arc::new(bytes.clone()), bytes.len() as u64);
            }
            blocks[at] = Some(bytes);
        }
        Ok(blocks.into_iter().map(Option::unwrap_or_default).collect())
    }

    /// Compares every block with its checksum.
    pub async fn check(&self, reader: &PartReader) -> Result<()> {
        for segment in self.directory(reader, &BlockCache::new(0)).await?.iter() {
            let blocks: Vec<_> = segment.iter().filter(|(range, _)| !range.is_empty()).cloned().collect();
            reader.read_verified(&self.name(), &blocks).await?;
        }
        Ok(())
    }
}
