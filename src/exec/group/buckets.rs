//! The chunks that one thread holds in memory. Many are split into buckets, each of which fits in the processor's cache.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};

use super::chunk::{Chunk, Split};
use super::merge::merged;
use crate::error::Result;

/// So many rows are split at a time.
const SPLIT_ROWS: usize = 96 << 10;
/// A bucket is merged when it has so many rows, so that memory follows the groups and not the rows.
const FULL_ROWS: usize = 48 << 10;
/// Strings are left in their buffers unless those are larger than this, and than twice the strings.
const SPARE_BYTES: usize = 32 << 20;

const MAX_BUFFERS: usize = 64;

#[derive(Default)]
struct Bucket {
    chunks: Vec<Chunk>,
    rows: usize,
    /// Those that its last merge left.
    merged_rows: usize,
}

pub(super) struct Buckets {
    plan: Arc<AggregateExec>,
    split: Split,
    /// Up to this many bytes, chunks may share the memory of their strings, which then is not freed with any one of them.
    max_shared_bytes: usize,
    /// The latest chunks, which are not split yet.
    loose: Vec<Chunk>,
    loose_rows: usize,
    /// Empty until the first split.
    buckets: Vec<Bucket>,
    pub bytes: usize,
    /// The addresses of the last chunk's string buffers.
    last_buffers: Vec<usize>,
    /// Of the chunks that were not copied: their bytes, and those of their string buffers.
    shared_bytes: [usize; 2],
}

impl Buckets {
    pub fn new(plan: &Arc<AggregateExec>, split: Split, max_shared_bytes: usize) -> Self {
        Self {
            plan: Arc::clone(plan),
            split,
            max_shared_bytes,
            loose: vec![],
            loose_rows: 0,
            buckets: vec![],
            bytes: 0,
            last_buffers: vec![],
            shared_bytes: [0; 2],
        }
    }

    pub fn is_split(&self) -> bool {
        !self.buckets.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.loose.is_empty() && !self.is_split()
    }

    /// Whether it is cheaper to keep the string buffers of `chunk` than to copy its strings out of them.
    fn keeps_buffers(&mut self, chunk: &Chunk) -> bool {
        let buffers = chunk
            .columns
            .iter()
            .filter_map(|column| column.as_string_view_opt())
            .flat_map(|text| text.data_buffers().iter());
        let mut buffers =
            Vec::from_iter(buffers.map(|buffer| (buffer.data_ptr().addr().get(), buffer.capacity())));
        // Every piece of the chunk would get a copy of the list.
        if buffers.len() > MAX_BUFFERS {
            return false;
        }
        buffers.sort_unstable();
        buffers.dedup();
        // The blocks of a row group share its dictionary.
        let new = buffers.iter().filter(|(address, _)| self.last_buffers.binary_search(address).is_err());
        let [used, held] = [
            self.shared_bytes[0] + chunk.bytes,
            self.shared_bytes[1] + new.map(|(_, bytes)| bytes).sum::<usize>(),
        ];
        let keeps = held <= (2 * used + SPARE_BYTES).min(self.max_shared_bytes);
        if keeps {
            (self.shared_bytes, self.last_buffers) =
                ([used, held], buffers.iter().map(|(address, _)| *address).collect());
        }
        keeps
    }

    pub fn add(&mut self, chunk: Chunk) -> Result<()> {
        let has_nested = chunk.columns.iter().any(|column| column.data_type().is_nested());
        let chunk = if !has_nested && self.keeps_buffers(&chunk) { chunk } else { chunk.compacted()? };
        for start in (0..chunk.rows()).step_by(SPLIT_ROWS) {
            let slice = chunk.slice(start, SPLIT_ROWS.min(chunk.rows() - start));
            (self.loose_rows, self.bytes) = (self.loose_rows + slice.rows(), self.bytes + slice.bytes);
            self.loose.push(slice);
            if self.loose_rows >= SPLIT_ROWS {
                self.split_loose()?;
            }
        }
        Ok(())
    }

    fn split_loose(&mut self) -> Result<()> {
        self.buckets.resize_with(self.split.buckets(), Bucket::default);
        if self.loose.is_empty() {
            return Ok(());
        }
        let loose = Chunk::joined(std::mem::take(&mut self.loose))?;
        let is_shared = self.bytes <= self.max_shared_bytes;
        (self.loose_rows, self.bytes) = (0, self.bytes - loose.bytes);
        for (at, piece) in loose.split(self.split)? {
            let (bucket, piece) = (&mut self.buckets[at], if is_shared { piece } else { piece.compacted()? });
            (bucket.rows, self.bytes) = (bucket.rows + piece.rows(), self.bytes + piece.bytes);
            bucket.chunks.push(piece);
            if bucket.rows >= FULL_ROWS.max(3 * bucket.merged_rows) {
                let all = Chunk::joined(std::mem::take(&mut bucket.chunks))?;
                let fewer = Chunk::of(merged(&self.plan, &all, AggregateOutputMode::Partial)?).compacted()?;
                self.bytes = self.bytes - all.bytes + fewer.bytes;
                *bucket = Bucket { rows: fewer.rows(), merged_rows: fewer.rows(), chunks: vec![fewer] };
            }
        }
        Ok(())
    }

    /// Takes out the chunks of each bucket. Those of one key are in the order in which they came.
    pub fn take_buckets(&mut self) -> Result<Vec<Vec<Chunk>>> {
        self.split_loose()?;
        let empty = Self::new(&self.plan, self.split, self.max_shared_bytes);
        Ok(std::mem::replace(self, empty).buckets.into_iter().map(|bucket| bucket.chunks).collect())
    }

    /// The chunks of each partition, if none has been split.
    pub fn into_partitions(self) -> Result<Vec<Vec<Chunk>>> {
        let mut partitions = vec![vec![]; self.split.partitions];
        for chunk in self.loose {
            chunk
                .split(Split { bits: 0, ..self.split })?
                .into_iter()
                .for_each(|(at, piece)| partitions[at].push(piece));
        }
        Ok(partitions)
    }
}
