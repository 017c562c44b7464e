//! The groups that are in memory. Very many are split into buckets, each of which fits in the processor's cache
//! for its turn.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode};

use super::grouper::Grouper;
use super::scatter::{BUCKETS, scatter};
use crate::error::Result;
use crate::types::rows_size;

/// Keys up to this size are faster in one table.
const WHOLE_BYTES: usize = 6 << 20;
/// A turn pays only if it brings a bucket many rows.
const TURN_BYTES: usize = 32 << 20;

pub(super) struct Buckets {
    plan: Arc<AggregateExec>,
    /// How often its rows have been spilled. From 1 on they are states, whatever the plan's input is.
    pub level: u64,
    /// One at first. Each has the rows that wait for its turn.
    groupers: Vec<(Grouper, Vec<RecordBatch>)>,
    waiting_bytes: usize,
}

impl Buckets {
    pub fn new(plan: &Arc<AggregateExec>, level: u64) -> Result<Self> {
        Ok(Self {
            plan: Arc::clone(plan),
            level,
            groupers: vec![(Grouper::new(plan)?, vec![])],
            waiting_bytes: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        self.waiting_bytes + self.groupers.iter().map(|(grouper, _)| grouper.bytes()).sum::<usize>()
    }

    pub fn has_several_groups(&self) -> bool {
        !matches!(&self.groupers[..], [(whole, _)] if whole.groups() <= 1)
    }

    /// Gives any output that need not wait.
    pub fn add(&mut self, rows: &RecordBatch) -> Result<Option<RecordBatch>> {
        let [(whole, _)] = &mut self.groupers[..] else { return self.scatter(rows).map(|()| None) };
        if self.level == 0 && self.plan.mode().input_mode() == AggregateInputMode::Raw {
            return whole.add(rows);
        }
        whole.merge(rows)?;
        if whole.key_bytes() > WHOLE_BYTES
            && let Some(states) = whole.states()?
        {
            let bucket = |_| Ok((Grouper::new(&self.plan)?, vec![]));
            self.groupers = (0..BUCKETS).map(bucket).collect::<Result<_>>()?;
            self.scatter(&states)?;
        }
        Ok(None)
    }

    fn scatter(&mut self, rows: &RecordBatch) -> Result<()> {
        for (bucket, rows) in scatter(rows, self.plan.group_expr().expr().len(), self.level)? {
            self.groupers[bucket].1.push(rows);
        }
        self.waiting_bytes += rows_size(rows);
        Ok(())
    }

    /// Gives one bucket its turn, if turns are due. The buckets all double at about the same row, so the caller
    /// must check its memory between turns.
    pub fn next_turn(&mut self) -> Result<bool> {
        if self.waiting_bytes <= TURN_BYTES {
            return Ok(false);
        }
        match self.groupers.iter_mut().find(|(_, waiting)| !waiting.is_empty()) {
            Some(bucket) => take_turn(bucket)?,
            None => self.waiting_bytes = 0,
        }
        Ok(true)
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

    /// All that it holds, as keys and states. Those of one key are in the order of their rows.
    pub fn into_states(self) -> impl Iterator<Item = Result<RecordBatch>> {
        self.groupers.into_iter().flat_map(|(mut grouper, waiting)| {
            grouper.states().transpose().into_iter().chain(waiting.into_iter().map(Ok))
        })
    }
}

fn take_turn((grouper, waiting): &mut (Grouper, Vec<RecordBatch>)) -> Result<()> {
    waiting.drain(..).try_for_each(|rows| grouper.merge(&rows))
}
