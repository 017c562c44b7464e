//! Reads the key index of one part.

use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;
use datafusion::arrow::compute::take;

use crate::engine::merge_tree::part::{
    BlockPlace, Directory, IndexFile, Part, PartReader, ReadColumn, ReadMetrics, RowSet,
};
use crate::engine::merge_tree::table::{Table, open_parts};
use crate::engine::merge_tree::unique::{Entry, UniqueKey, passing, slot};
use crate::error::{Error, Result, error};
use crate::storage::BlockCache;
use crate::types::plain_type;

/// A filter is as large as hundreds of buckets, so it is not read for fewer keys.
const MIN_FILTERED_KEYS: usize = 32;
const BUCKETS_AT_ONCE: usize = 2048;

/// It gives only the entries of rows that are not masked.
#[derive(Clone)]
pub(crate) struct KeyIndex {
    pub reader: PartReader,
    file: IndexFile,
    key: Arc<UniqueKey>,
    cache: Arc<BlockCache>,
}

impl KeyIndex {
    pub fn of(table: &Table, reader: PartReader) -> Result<Self> {
        let found = reader.part.data.keys.clone().zip(table.unique_key.clone());
        let (file, key) =
            found.ok_or_else(|| error!(Corrupt, "part {} has no key index", reader.part.name))?;
        Ok(Self { reader, file, key, cache: Arc::clone(&table.environment.cache) })
    }

    pub async fn open(table: &Table, parts: Vec<Part>) -> Result<Vec<Self>> {
        let readers = open_parts(table, parts, false, &ReadMetrics::default()).await?;
        readers.into_iter().map(|reader| Self::of(table, reader)).collect()
    }

    fn damaged(&self, what: &str) -> Error {
        self.reader.part.failed(&self.reader.data, &self.file.name(), error!(Corrupt, "{what}"))
    }

    async fn directory(&self) -> Result<Arc<Directory>> {
        let directory = self.file.directory(&self.reader, &self.cache).await?;
        match directory.iter().all(|segment| segment.len() > 1) {
            true => Ok(directory),
            false => Err(self.damaged("a segment has no bucket")),
        }
    }

    fn is_live(&self, entry: &Entry) -> Result<bool> {
        let (group, position) = entry.place();
        if self.reader.meta.layout.groups.get(group).is_none_or(|own| position as usize >= own.shape.rows) {
            return Err(self.damaged("it names a row that the part does not have"));
        }
        Ok(!self.reader.deleted.as_ref().is_some_and(|deleted| deleted.has(group, position)))
    }

    /// The entries that it has of `hashes`, each with its position in those. They should be in order.
    pub async fn find(&self, hashes: &[u128]) -> Result<Vec<(usize, Entry)>> {
        let mut found = vec![];
        if hashes.is_empty() || self.reader.part.data.live_rows() == 0 {
            return Ok(found);
        }
        // The buckets of many random keys are seldom read again, and a local disk gives them sooner than new memory is had.
        let are_few = hashes.len() < MIN_FILTERED_KEYS;
        let cache = Some(&*self.cache).filter(|_| are_few || self.reader.data.disk.is_remote);
        for segment in self.directory().await?.iter() {
            let candidates = match are_few {
                true => (0..hashes.len()).collect(),
                false => passing(
                    &self.file.blocks(&self.reader, Some(&self.cache), &[&segment[0]]).await?[0],
                    hashes,
                ),
            };
            let bucket_of = |at: usize| 1 + slot(hashes[at], segment.len() - 1);
            let by_bucket: Vec<_> = candidates.chunk_by(|a, b| bucket_of(*a) == bucket_of(*b)).collect();
            for some in by_bucket.chunks(BUCKETS_AT_ONCE) {
                let places: Vec<_> = some.iter().map(|wanted| &segment[bucket_of(wanted[0])]).collect();
                let buckets = self.file.blocks(&self.reader, cache, &places).await?;
                for (wanted, bucket) in some.iter().zip(buckets) {
                    for &at in *wanted {
                        if let Some(entry) = self.key.form.find(&bucket, hashes[at])
                            && self.is_live(&entry)?
                        {
                            found.push((at, entry));
                        }
                    }
                }
            }
        }
        Ok(found)
    }

    /// Those whose hashes are in the range `range` of `count` equal ones.
    pub async fn entries(&self, range: usize, count: usize) -> Result<Vec<Entry>> {
        let mut entries = vec![];
        for segment in self.directory().await?.iter() {
            let buckets = &segment[1..];
            let (start, end) = (range * buckets.len() / count, ((range + 1) * buckets.len()).div_ceil(count));
            let places: Vec<&BlockPlace> = buckets[start..end].iter().collect();
            for bucket in self.file.blocks(&self.reader, None, &places).await? {
                for entry in self.key.form.decode(&bucket) {
                    if slot(entry.hash, count) == range && self.is_live(&entry)? {
                        entries.push(entry);
                    }
                }
            }
        }
        Ok(entries)
    }

    /// The hashes of those of `rows` that are in `group`, masked or not. They come from the part's columns.
    pub async fn hashes_at(&self, rows: &RowSet, group: usize) -> Result<Vec<u128>> {
        let Some(shape) = self.reader.meta.layout.groups.get(group).map(|group| group.shape) else {
            return Ok(vec![]);
        };
        let positions: Vec<_> =
            rows.positions(group).map(|row| row as usize).filter(|row| *row < shape.rows).collect();
        let by_block: Vec<_> =
            positions.chunk_by(|a, b| a / shape.block_rows == b / shape.block_rows).collect();
        let blocks: Vec<_> = by_block.iter().map(|rows| rows[0] / shape.block_rows).collect();
        let columns = self.key.columns.iter();
        let columns: Vec<_> =
            columns.map(|own| ReadColumn::new(own, plain_type(own.field().data_type()))).collect();
        let fetched = self.reader.fetch(&Vec::from_iter(&columns), group, &blocks).await?;
        let (decoded, mut hashes) = (self.reader.decode(fetched)?, vec![]);
        for (at, rows) in by_block.into_iter().enumerate() {
            let picks = UInt32Array::from_iter_values(rows.iter().map(|row| (row % shape.block_rows) as u32));
            let values = decoded.iter().map(|blocks| Ok(take(&blocks[at].plain()?, &picks, None)?));
            hashes.extend(self.key.hashes(&values.collect::<Result<Vec<_>>>()?)?);
        }
        Ok(hashes)
    }
}
