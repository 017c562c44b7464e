//! Splits a last stage with very many groups into buckets, each of which fits in the processor's cache for its turn.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode};

use super::grouper::Grouper;
use crate::error::Result;
use crate::types::rows_size;

/// Keys up to this size are faster in one table.
const WHOLE_BYTES: usize = 6 << 20;
const BUCKET_BITS: u32 = 5;
/// A turn pays only if it brings a bucket many rows.
const TURN_BYTES: usize = 32 << 20;

pub(super) struct Buckets {
    plan: Arc<AggregateExec>,
    /// One at first. Each has the rows that wait for its turn.
    groupers: Vec<(Grouper, Vec<RecordBatch>)>,
    waiting: MemoryReservation,
}

impl Buckets {
    pub fn new(plan: &Arc<AggregateExec>, memory: MemoryReservation) -> Result<Self> {
        Ok(Self {
            plan: Arc::clone(plan),
            groupers: vec![(Grouper::new(plan, memory.new_empty())?, vec![])],
            waiting: memory,
        })
    }

    /// Gives any output that need not wait.
    pub fn add(&mut self, rows: &RecordBatch) -> Result<Option<RecordBatch>> {
        let [(whole, _)] = &mut self.groupers[..] else { return self.scatter(rows).map(|()| None) };
        let output = whole.add(rows)?;
        if self.plan.mode().input_mode() == AggregateInputMode::Partial
            && whole.key_bytes() > WHOLE_BYTES
            && let Some(states) = whole.undo()?
        {
            let bucket = |_| Ok((Grouper::new(&self.plan, self.waiting.new_empty())?, vec![]));
            self.groupers = (0..1 << BUCKET_BITS).map(bucket).collect::<Result<_>>()?;
            self.scatter(&states)?;
        }
        Ok(output)
    }

    /// The rows of one key keep their order.
    fn scatter(&mut self, rows: &RecordBatch) -> Result<()> {
        let mut hashes = vec![0; rows.num_rows()];
        // Not the seed by which the rows were sent to this partition.
        create_hashes(
            &rows.columns()[..self.plan.group_expr().expr().len()],
            &RandomState::with_seed(1),
            &mut hashes,
        )?;
        let mut positions = vec![vec![]; self.groupers.len()];
        hashes
            .iter()
            .zip(0..)
            .for_each(|(hash, row)| positions[(hash >> (u64::BITS - BUCKET_BITS)) as usize].push(row));
        for ((_, waiting), positions) in self.groupers.iter_mut().zip(positions) {
            waiting.push(take_record_batch(rows, &UInt32Array::from(positions))?);
        }
        self.waiting.try_grow(rows_size(rows))?;
        if self.waiting.size() > TURN_BYTES {
            self.groupers.iter_mut().try_for_each(take_turn)?;
            self.waiting.free();
        }
        Ok(())
    }

    /// After the last rows: some of the groups, until there are no more.
    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        while let Some(mut bucket) = self.groupers.pop() {
            take_turn(&mut bucket)?;
            if let Some(groups) = bucket.0.finish()? {
                return Ok(Some(groups));
            }
        }
        Ok(None)
    }
}

fn take_turn((grouper, waiting): &mut (Grouper, Vec<RecordBatch>)) -> Result<()> {
    waiting.drain(..).try_for_each(|rows| grouper.add(&rows).map(drop))
}
