//! An index's file: the blocks of each segment in turn, and then a directory of their sizes and CRC-32s.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::TableIndex;
use crate::engine::merge_tree::part::PartReader;
use crate::engine::merge_tree::write::Write;
use crate::error::{Result, error};
use crate::skip_index::Segment;
use crate::storage::{BlockCache, BlockKey, ObjectId, Upload, envelope};

const KIND: &str = "index";

#[derive(Clone, Debug)]
pub(crate) struct IndexFile {
    pub object: ObjectId,
    pub bytes: u64,
    /// Where the directory starts.
    pub(super) directory: u64,
}

/// For each segment, the place and checksum of each block.
type Directory = Vec<Vec<(Range<u64>, u32)>>;

pub(crate) struct IndexWriter {
    file: IndexFile,
    upload: Upload,
    blocks: Vec<Vec<(u64, u32)>>,
}

impl IndexWriter {
    pub fn new(write: &Write) -> Self {
        let file = IndexFile { object: write.new_object(), bytes: 0, directory: 0 };
        Self { upload: write.upload(file.name()), file, blocks: vec![] }
    }

    pub async fn append(&mut self, blocks: Vec<Vec<u8>>) -> Result<()> {
        self.blocks.push(blocks.iter().map(|block| (block.len() as u64, crc32fast::hash(block))).collect());
        let bytes = blocks.concat();
        self.file.directory += bytes.len() as u64;
        self.upload.put(bytes.into()).await
    }

    pub async fn finish(mut self) -> Result<IndexFile> {
        let directory = envelope::seal(KIND, &self.blocks)?;
        self.file.bytes = self.file.directory + directory.len() as u64;
        self.upload.put(directory).await?;
        self.upload.finish().await?;
        Ok(self.file)
    }
}

impl IndexFile {
    pub fn name(&self) -> String {
        format!("{}.index", self.object)
    }

    /// `what` tells apart the things that start at one byte.
    pub(super) fn key(&self, what: u32, start: u64) -> BlockKey {
        BlockKey { part: self.object, column: what, block: start as usize }
    }

    async fn fetch(&self, reader: &PartReader, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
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

    async fn directory(&self, reader: &PartReader, cache: &BlockCache) -> Result<Arc<Directory>> {
        if let Some(directory) = cache.get_other(&self.key(1, 0)) {
            return Ok(directory);
        }
        let (bytes, mut end) =
            (self.fetch(reader, std::slice::from_ref(&(self.directory..self.bytes))).await?.concat(), 0);
        let sizes: Vec<Vec<(u64, u32)>> = envelope::open(KIND, &bytes)
            .map_err(|error| reader.part.failed(&reader.data, &self.name(), error))?;
        let mut place = |(size, checksum): (u64, u32)| {
            end += size;
            (end - size..end, checksum)
        };
        let directory: Arc<Directory> = Arc::new(
            sizes.into_iter().map(|segment| segment.into_iter().map(&mut place).collect()).collect(),
        );
        cache.insert_other(self.key(1, 0), Arc::clone(&directory) as _, 2 * bytes.len() as u64);
        Ok(directory)
    }

    /// Compares every block with its checksum.
    pub async fn check(&self, reader: &PartReader) -> Result<()> {
        for segment in self.directory(reader, &BlockCache::new(0)).await?.iter() {
            let blocks: Vec<_> = segment.iter().filter(|(range, _)| !range.is_empty()).cloned().collect();
            reader.read_verified(&self.name(), &blocks).await?;
        }
        Ok(())
    }

    /// The segments of `groups`, each with the blocks that are `wanted` of so many. They are fetched together.
    pub(super) async fn read(
        &self,
        index: &TableIndex,
        reader: &PartReader,
        cache: &BlockCache,
        groups: &[usize],
        wanted: &(dyn Fn(usize) -> Vec<usize> + Sync),
    ) -> Result<Vec<Segment>> {
        let (directory, mut segments, mut missing) = (self.directory(reader, cache).await?, vec![], vec![]);
        let damaged =
            |what: String| reader.part.failed(&reader.data, &self.name(), error!(Corrupt, "{what}"));
        for &group in groups {
            let (places, shape) = (
                directory.get(group).ok_or_else(|| damaged("it has too few segments".into()))?,
                reader.meta.layout.groups[group].shape,
            );
            let mut blocks = vec![None; places.len()];
            for number in
                BTreeSet::from_iter(wanted(places.len())).into_iter().filter(|number| *number < places.len())
            {
                let range = &places[number].0;
                blocks[number] = if range.is_empty() {
                    Some(Bytes::new())
                } else {
                    cache.get_other::<Bytes>(&self.key(0, range.start)).as_deref().cloned()
                };
                missing.extend(blocks[number].is_none().then(|| (segments.len(), number, &places[number])));
            }
            segments.push(Segment { rows: shape.rows, granule_rows: index.granule_rows(shape), blocks });
        }
        if missing.is_empty() {
            return Ok(segments);
        }
        let ranges: Vec<_> = missing.iter().map(|(.., (range, _))| range.clone()).collect();
        for ((segment, number, (range, checksum)), bytes) in
            missing.into_iter().zip(self.fetch(reader, &ranges).await?)
        {
            if crc32fast::hash(&bytes) != *checksum {
                return Err(damaged(format!(
                    "the checksum of the block at byte {} does not match",
                    range.start
                )));
            }
            // It may be a slice of a much larger read.
            let bytes = Bytes::copy_from_slice(&bytes);
            cache.insert_other(self.key(0, range.start), Arc::new(bytes.clone()), bytes.len() as u64);
            segments[segment].blocks[number] = Some(bytes);
        }
        Ok(segments)
    }
}
