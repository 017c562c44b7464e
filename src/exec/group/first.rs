//! The first stage of a grouping, which turns one thread's rows into states, and as few of them as comes cheap.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::FilterBuilder;
use datafusion::arrow::compute::kernels::cmp::distinct;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};

use super::aggregates::{Aggregates, keys_of};
use super::keys::{self, key_fields};
use super::numbering::Keys;
use super::way::{FEW_GROUPS, Seen, Way, next_way};
use crate::error::{Result, error};

/// The table is judged each time that it has had so many rows.
const WINDOW_ROWS: usize = 16 << 10;
/// It is tried again after so many times the rows that it had, since later rows may differ.
const REST: usize = 32;

/// Keys, and after them the columns of each function's state.
pub(super) type States = Vec<ArrayRef>;

pub(super) struct FirstStage {
    plan: Arc<AggregateExec>,
    way: Way,
    /// Without a table: the rows until it tries one again.
    rest: usize,
    keys: Box<dyn Keys>,
    aggregates: Aggregates,
    /// The rows that the table has had.
    rows: usize,
    /// Its rows and its groups when it was last judged.
    judged: (usize, usize),
    groups: Vec<usize>,
}

/// Which rows have another key than the row before. There is at least one row.
fn run_starts(keys: &[ArrayRef]) -> Result<BooleanBuffer> {
    let pairs = keys[0].len() - 1;
    let mut differ = BooleanBuffer::new_unset(pairs);
    for key in keys {
        differ = &differ | distinct(&key.slice(0, pairs), &key.slice(1, pairs))?.values();
    }
    let mut starts = BooleanBufferBuilder::new(pairs + 1);
    starts.append(true);
    starts.append_buffer(&differ);
    Ok(starts.finish())
}

impl FirstStage {
    pub fn new(plan: &Arc<AggregateExec>) -> Result<Self> {
        Ok(Self {
            keys: keys::for_fields(&key_fields(plan))
                .ok_or_else(|| error!(Unsupported, "these keys cannot be packed"))?,
            aggregates: Aggregates::new(plan)?,
            plan: Arc::clone(plan),
            way: Way::Table,
            rest: 0,
            rows: 0,
            judged: (0, 0),
            groups: vec![],
        })
    }

    /// Gives the states that it does not keep.
    pub fn add(&mut self, rows: &RecordBatch) -> Result<Option<States>> {
        if rows.num_rows() == 0 {
            return Ok(None);
        }
        let (keys, way) = (keys_of(&self.plan, rows)?, if self.rest == 0 { Way::Table } else { self.way });
        self.rest = self.rest.saturating_sub(rows.num_rows());
        self.groups.resize(rows.num_rows(), 0);
        match way {
            Way::Table => self.add_to_table(&keys, rows),
            Way::Runs => self.runs(&keys, rows).map(Some),
            Way::Rows => Ok(Some([keys, self.aggregates.states_of(rows)?].concat())),
        }
    }

    fn add_to_table(&mut self, keys: &[ArrayRef], rows: &RecordBatch) -> Result<Option<States>> {
        self.keys.assign(keys, &mut self.groups);
        let groups = self.keys.len();
        self.aggregates.update(rows, &self.groups, groups)?;
        self.rows += rows.num_rows();
        if self.rows - self.judged.0 < WINDOW_ROWS {
            return Ok(None);
        }
        let (rows_before, groups_before) = std::mem::replace(&mut self.judged, (self.rows, groups));
        if groups < FEW_GROUPS || groups == groups_before {
            return Ok(None);
        }
        let seen = Seen {
            groups,
            key_bytes: self.keys.bytes(),
            new: (groups - groups_before) as f64 / (self.rows - rows_before) as f64,
            runs: self.groups.chunk_by(|a, b| a == b).count() as f64 / self.groups.len() as f64,
        };
        // A table numbers its groups with 32 bits.
        let Some(way) = next_way(seen).or((groups >= 1 << 31).then_some(Way::Table)) else { return Ok(None) };
        (self.way, self.rest) = (way, self.rows.saturating_mul(REST));
        self.take(AggregateOutputMode::Partial)
    }

    fn runs(&mut self, keys: &[ArrayRef], rows: &RecordBatch) -> Result<States> {
        let (starts, mut count) = (run_starts(keys)?, 0);
        for (groups, word) in self.groups.chunks_mut(64).zip(starts.bit_chunks().iter_padded()) {
            for (bit, group) in groups.iter_mut().enumerate() {
                count += (word >> bit & 1) as usize;
                *group = count - 1;
            }
        }
        let mut aggregates = Aggregates::new(&self.plan)?;
        aggregates.update(rows, &self.groups, count)?;
        let starts = FilterBuilder::new(&BooleanArray::from(starts)).build();
        let keys = keys.iter().map(|key| starts.filter(key)).collect::<Result<_, _>>()?;
        aggregates.finish(keys, AggregateOutputMode::Partial)
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.aggregates.bytes()
    }

    pub fn groups(&self) -> usize {
        self.keys.len()
    }

    /// Empties the table. `None` if it has no group.
    pub fn take(&mut self, mode: AggregateOutputMode) -> Result<Option<States>> {
        if self.keys.len() == 0 {
            return Ok(None);
        }
        let empty = Self { way: self.way, rest: self.rest, ..Self::new(&self.plan)? };
        let Self { keys, aggregates, .. } = std::mem::replace(self, empty);
        aggregates.finish(keys.finish()?, mode).map(Some)
    }
}
