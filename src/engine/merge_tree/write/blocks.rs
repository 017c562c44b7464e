//! Gathers an insert's rows into blocks, each with the memory to sort and write it.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream, Fuse};
use futures::{StreamExt, TryStreamExt};

use super::lifecycle::Write;
use super::sizes::WriteSizes;
use crate::error::Result;
use crate::schema::Settings;
use crate::storage::{Budget, Owner};
use crate::types::{rows_size, sliced};

/// Positions within a block are 32 bits.
const MAX_ROWS: usize = 1 << 28;
/// However short memory is, smaller parts would cost more than they save.
const MIN_BYTES: usize = 1 << 20;

/// A block's rows, and the memory to hold until they are written.
type Block = (Vec<RecordBatch>, [MemoryReservation; 2]);

struct Gatherer {
    input: Fuse<BoxStream<'static, Result<RecordBatch>>>,
    /// The slices of a batch that is too large for one block, with their sizes.
    slices: VecDeque<(RecordBatch, usize)>,
    /// In rows and in bytes. 0 is none.
    limits: [u64; 2],
    max_bytes: usize,
    budget: Arc<Budget>,
}

/// The stream waits while memory is short, so each block must be written by a task of its own.
pub(crate) fn insert_blocks(
    batches: BoxStream<'static, Result<RecordBatch>>,
    settings: &Settings,
    write: &Write,
) -> BoxStream<'static, Result<Block>> {
    let gatherer = Gatherer {
        input: batches.fuse(),
        slices: VecDeque::new(),
        limits: [settings.min_insert_block_size_rows, settings.min_insert_block_size_bytes],
        max_bytes: WriteSizes::of(write).block_bytes(),
        budget: Arc::clone(&write.table.environment.budget),
    };
    let next =
        |mut gatherer: Gatherer| async move { Ok(gatherer.block().await?.map(|block| (block, gatherer))) };
    stream::try_unfold(gatherer, next).boxed()
}

impl Gatherer {
    async fn batch(&mut self) -> Result<Option<(RecordBatch, usize)>> {
        if self.slices.is_empty()
            && let Some(batch) = self.input.try_next().await?
        {
            let bytes = rows_size(&batch);
            if bytes <= self.max_bytes {
                return Ok(Some((batch, bytes)));
            }
            let rows = batch.num_rows().div_ceil(bytes.div_ceil(self.max_bytes / 4));
            self.slices.extend(sliced(batch, rows.max(1)).map(|slice| (slice.clone(), rows_size(&slice))));
        }
        Ok(self.slices.pop_front())
    }

    fn is_full(&self, rows: usize, bytes: usize) -> bool {
        [rows, bytes].iter().zip(self.limits).any(|(size, limit)| limit > 0 && *size as u64 >= limit)
            || self.limits == [0, 0]
            || rows >= MAX_ROWS
            || bytes >= self.max_bytes
            || (bytes >= MIN_BYTES && self.budget.is_short())
    }

    async fn block(&mut self) -> Result<Option<Block>> {
        let (mut batches, mut rows, held) = (vec![], 0, self.budget.reservation(Owner::Gathering));
        while let Some((batch, bytes)) = self.batch().await? {
            rows += batch.num_rows();
            held.grow(bytes);
            batches.push(batch);
            if self.is_full(rows, held.size()) {
                break;
            }
        }
        if rows == 0 {
            return Ok(None);
        }
        // For the rows as one batch, and for their sorted copy or its pages.
        let copies = self.budget.wait_for(Owner::Inserts, 2 * held.size()).await?;
        Ok(Some((batches, [held, copies])))
    }
}
