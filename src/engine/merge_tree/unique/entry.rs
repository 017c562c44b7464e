//! One row, as a unique key sees it.

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;

use crate::error::Result;

/// Entries sort by key, and then from the row that loses to the one that wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    pub hash: u128,
    /// In the order of the engine's versions. Without those it is 0.
    pub version: u64,
    pub group: u32,
    /// Within the row group.
    pub position: u32,
}

impl Entry {
    pub fn place(&self) -> (usize, u32) {
        (self.group as usize, self.position)
    }

    /// Whether it takes the place of an `earlier` row that has its key.
    pub fn replaces(&self, earlier: &Self) -> bool {
        self.version >= earlier.version
    }

    /// Those of `rows` that `entries` stand for, in their own order.
    pub fn rows_of(rows: &RecordBatch, entries: impl Iterator<Item = Self>) -> Result<RecordBatch> {
        let mut positions: Vec<_> = entries.map(|entry| entry.position).collect();
        if positions.len() == rows.num_rows() {
            return Ok(rows.clone());
        }
        positions.sort_unstable();
        Ok(take_record_batch(rows, &UInt32Array::from(positions))?)
    }
}

/// For each key, the last of the rows with its highest version. They are in order.
pub(crate) fn winners(mut entries: Vec<Entry>) -> Vec<Entry> {
    entries.sort_unstable();
    entries.dedup_by(|later, kept| {
        let is_same = later.hash == kept.hash;
        if is_same {
            *kept = *later;
        }
        is_same
    });
    entries
}
