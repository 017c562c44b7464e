//! Gets blocks of a part's columns, from the cache or else from the store.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{Array, ArrayData, ArrayRef, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter;

use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use futures::future::try_join_all;

use super::PartMeta;
use super::decode::Leaf;
use super::layout::Piece;
use super::listed::{Part, meta_file};
use super::meta::{Compressor, Summary};
use super::route::{ReadColumn, Route};
use super::row_set::RowSet;
use crate::error::{Error, ErrorKind, Result, error};
use crate::exec::Encoded;
use crate::schema::ColumnId;
use crate::storage::{BlockCache, BlockKey, Location};

/// So much of what a scan decodes goes to the cache the first time that it is read.
const KEPT_AT_ONCE_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct ReadMetrics {
    pub bytes: Count,
    pub requests: Count,
    pub cached_blocks: Count,
    pub decoded_blocks: Count,
    /// What it has put in the cache.
    pub kept_bytes: Count,
}

impl ReadMetrics {
    pub fn new(metrics: &ExecutionPlanMetricsSet) -> Self {
        let [bytes, requests, cached_blocks, decoded_blocks] =
            ["bytes_read", "requests", "blocks_from_cache", "blocks_decoded"]
                .map(|name| MetricBuilder::new(metrics).global_counter(name));
        Self { bytes, requests, cached_blocks, decoded_blocks, kept_bytes: Count::new() }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct PartReader {
    pub part: Part,
    pub meta: Arc<PartMeta>,
    pub deleted: Option<Arc<RowSet>>,
    pub data: Location,
    pub cache: Option<Arc<BlockCache>>,
    pub metrics: ReadMetrics,
}

/// One column's blocks on their way to being decoded.
struct Wanted {
    column: ReadColumn,
    /// For each block that was asked for.
    cached: Vec<Option<Encoded>>,
    missing: Vec<usize>,
    /// For each leaf: its pages' places and checksums.
    pages: Vec<Vec<(Range<u64>, u32)>>,
}

/// What [`PartReader::fetch`] got. The rest of the work needs no I/O.
pub(crate) struct Fetched {
    group: usize,
    columns: Vec<Wanted>,
    /// By file, and then by offset.
    bytes: BTreeMap<String, BTreeMap<u64, Bytes>>,
}

impl PartReader {
    /// Which of the `rows` of a group are not masked. `None` is all.
    pub fn live(&self, group: usize, rows: Range<usize>) -> Option<BooleanBuffer> {
        self.deleted.as_ref()?.others(group, self.meta.layout.groups[group].shape.rows, rows)
    }

    fn key(&self, column: ColumnId, subcolumn: u64, group: usize, block: usize) -> BlockKey {
        BlockKey {
            part: self.part.data.object,
            column,
            subcolumn,
            block: self.meta.layout.groups[group].first_block + block,
        }
    }

    /// The `live` ones of `values`, which are a block of `column`.
    ///
    /// Copying numbers costs more than most that a query does with them, so the copy is cached until more rows are masked.
    pub fn without_masked(
        &self,
        column: ColumnId,
        piece: &Piece,
        values: &ArrayRef,
        live: &BooleanBuffer,
    ) -> Result<ArrayRef> {
        /// No column has so high an id.
        const LIVE_ONLY: ColumnId = 1 << 31;
        let (key, cache) = (self.key(column | LIVE_ONLY, 0, piece.group, piece.block), self.cache.as_ref());
        let known = cache.and_then(|cache| cache.get::<(BooleanBuffer, ArrayRef)>(&key));
        if let Some((_, copy)) =
            known.as_deref().filter(|(then, copy)| then == live && copy.data_type() == values.data_type())
        {
            return Ok(Arc::clone(copy));
        }
        let copy = filter(values, &BooleanArray::from(live.clone()))?;
        if let Some(cache) = cache {
            // A slice would keep the flags of the whole row group alive.
            let live = BooleanBuffer::new(live.sliced().to_vec().into(), 0, live.len());
            let bytes = copy.get_buffer_memory_size() + live.len() / 8;
            cache.insert(key, Arc::new((live, Arc::clone(&copy))), bytes as u64);
        }
        Ok(copy)
    }

    /// `blocks` are in order, and within the row group. All requests go out together.
    pub async fn fetch(&self, columns: &[&ReadColumn], group: usize, blocks: &[usize]) -> Result<Fetched> {
        let (mut wanted, mut ranges) = (vec![], BTreeMap::<String, Vec<Range<u64>>>::new());
        for &column in columns {
            let from_cache = |block: &usize| {
                self.cache
                    .as_ref()?
                    .get::<Encoded>(&self.key(column.id, column.hash, group, *block))
                    .map(Arc::unwrap_or_clone)
            };
            let cached: Vec<_> = blocks.iter().map(from_cache).collect();
            let missing: Vec<_> =
                blocks.iter().zip(&cached).filter(|(_, hit)| hit.is_none()).map(|(b, _)| *b).collect();
            self.metrics.cached_blocks.add(blocks.len() - missing.len());
            let mut pages = vec![];
            if !missing.is_empty() {
                pages.extend(self.route(column, group)?.chunks.iter().map(|chunk| chunk.locate(&missing)));
                let of_file = ranges.entry(self.part.data.file_of(column.id)).or_default();
                of_file.extend(pages.iter().flatten().map(|(range, _)| range.clone()));
            }
            wanted.push(Wanted { column: column.clone(), cached, missing, pages });
        }
        let bytes =
            try_join_all(ranges.into_iter().map(|(file, ranges)| self.fetch_file(file, ranges))).await?;
        Ok(Fetched { group, columns: wanted, bytes: bytes.into_iter().collect() })
    }

    fn route<'a>(&'a self, column: &'a ReadColumn, group: usize) -> Result<Route<'a>> {
        Route::new(column, &self.meta, group)
            .map_err(|cause| self.part.failed(&self.data, &meta_file(self.part.data.object), cause))
    }

    /// Of the values of a subcolumn in a row group, if the part has one.
    pub fn summary(&self, column: &ReadColumn, group: usize) -> Option<Summary> {
        column.whole().is_none().then(|| Route::new(column, &self.meta, group).ok()?.summary())?
    }

    /// The `pages` of a file, end to end.
    pub async fn read_verified(&self, file: &str, pages: &[(Range<u64>, u32)]) -> Result<Bytes> {
        let (_, fetched) =
            self.fetch_file(file.into(), pages.iter().map(|(range, _)| range.clone()).collect()).await?;
        verified(pages, &fetched).map_err(|error| self.part.failed(&self.data, file, error))
    }

    async fn fetch_file(
        &self,
        file: String,
        mut pages: Vec<Range<u64>>,
    ) -> Result<(String, BTreeMap<u64, Bytes>)> {
        if pages.is_empty() {
            return Ok((file, BTreeMap::new()));
        }
        pages.sort_by_key(|page| page.start);
        // Subcolumns can share pages.
        pages.dedup();
        let runs = pages.chunk_by(|a, b| b.start <= a.end);
        let ranges: Vec<_> = runs.map(|run| run[0].start..run[run.len() - 1].end).collect();
        let fetched =
            self.data.get_ranges(&file, &ranges).await.map_err(|e| self.part.failed(&self.data, &file, e))?;
        let fetched = fetched.ok_or_else(|| self.part.missing(&self.data, &file))?;
        self.metrics.requests.add(ranges.len());
        self.metrics.bytes.add(fetched.iter().map(Bytes::len).sum());
        Ok((file, ranges.iter().map(|range| range.start).zip(fetched).collect()))
    }

    /// For each column, the values of each block.
    pub fn decode(&self, fetched: Fetched) -> Result<Vec<Vec<Encoded>>> {
        let Fetched { group, columns, bytes } = fetched;
        let column = |wanted: Wanted| {
            let mut decoded = vec![].into_iter();
            if !wanted.missing.is_empty() {
                let file = self.part.data.file_of(wanted.column.id);
                let damaged = |cause: Error| {
                    let cause = Error::new(
                        ErrorKind::Corrupt,
                        format!("column {}: {cause}", wanted.column.stored.name()),
                    );
                    self.part.failed(&self.data, &file, cause)
                };
                decoded = self.decode_missing(&wanted, group, &bytes[&file]).map_err(damaged)?.into_iter();
            }
            Ok(wanted.cached.into_iter().filter_map(|hit| hit.or_else(|| decoded.next())).collect())
        };
        columns.into_iter().map(column).collect()
    }

    fn decode_missing(
        &self,
        wanted: &Wanted,
        group: usize,
        file: &BTreeMap<u64, Bytes>,
    ) -> Result<Vec<Encoded>> {
        let Wanted { column, missing, .. } = wanted;
        let (route, mut leaves) = (Route::new(column, &self.meta, group)?, vec![]);
        for (pages, chunk) in wanted.pages.iter().zip(&route.chunks) {
            let mut pages = verified(pages, file)?;
            // Strings that were not compressed point into their pages, which must keep no larger buffer alive.
            if matches!(chunk.compressor, Compressor::None) && route.may_borrow() {
                pages = Bytes::copy_from_slice(&pages);
            }
            leaves.push(Leaf { pages, compressor: chunk.compressor });
        }
        let shape = self.meta.layout.groups[group].shape;
        let sizes = missing.iter().map(|block| shape.block_rows.min(shape.rows - block * shape.block_rows));
        let decoded = route.decode(leaves, &Vec::from_iter(sizes), shape.block_rows)?;
        self.metrics.decoded_blocks.add(decoded.len());
        if let Some(cache) = &self.cache {
            for ((block, values), bytes) in missing.iter().zip(&decoded).zip(held_bytes(&decoded)) {
                let key = self.key(column.id, column.hash, group, *block);
                // Fresh memory costs more than decoding does, so a large scan keeps only what has been read before.
                if self.data.disk.is_remote
                    || self.metrics.kept_bytes.value() < KEPT_AT_ONCE_BYTES
                    || cache.is_wanted_again(key)
                {
                    self.metrics.kept_bytes.add(bytes as usize);
                    cache.insert(key, Arc::new(values.clone()), bytes);
                }
            }
        }
        Ok(decoded)
    }
}

/// The pages end to end, which takes a copy only if they are apart in the file.
fn verified(pages: &[(Range<u64>, u32)], file: &BTreeMap<u64, Bytes>) -> Result<Bytes> {
    let bytes = |range: Range<u64>| {
        let (start, run) = file.range(..=range.start).next_back()?;
        run.get((range.start - start) as usize..(range.end - start) as usize)
            .map(|bytes| run.slice_ref(bytes))
    };
    let checked = |(page, checksum): &(Range<u64>, u32)| {
        let found = bytes(page.clone()).filter(|bytes| crc32fast::hash(bytes) == *checksum);
        found.ok_or_else(|| error!(Corrupt, "the checksum of the page at byte {} does not match", page.start))
    };
    let found = pages.iter().map(checked).collect::<Result<Vec<_>>>()?;
    let are_neighbours = pages.is_sorted_by(|(a, _), (b, _)| a.end == b.start);
    let ends = pages.first().zip(pages.last()).filter(|_| are_neighbours);
    Ok(ends
        .and_then(|((first, _), (last, _))| bytes(first.start..last.end))
        .unwrap_or_else(|| found.concat().into()))
}

/// The memory of each block. A buffer that several share, such as a dictionary, is split among them.
fn held_bytes(blocks: &[Encoded]) -> Vec<u64> {
    fn buffers(data: &ArrayData, found: &mut BTreeMap<usize, usize>) {
        for buffer in data.buffers().iter().chain(data.nulls().map(|nulls| nulls.buffer())) {
            found.insert(buffer.data_ptr().as_ptr().addr(), buffer.capacity().max(buffer.len()));
        }
        data.child_data().iter().for_each(|child| buffers(child, found));
    }
    let mut held = vec![BTreeMap::new(); blocks.len()];
    for (block, found) in blocks.iter().zip(&mut held) {
        buffers(&block.rows().to_data(), found);
        if let Encoded::Dictionary { entries, .. } = block {
            buffers(&entries.to_data(), found);
        }
    }
    let sharers = |address| held.iter().filter(|other| other.contains_key(address)).count();
    held.iter()
        .map(|own| own.iter().map(|(address, bytes)| (bytes / sharers(address)) as u64).sum())
        .collect()
}
