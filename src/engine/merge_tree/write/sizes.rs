//! How much of its rows a write holds at a time, under a memory limit.

use super::lifecycle::Write;
use crate::engine::merge_tree::table::Table;

const MIB: usize = 1 << 20;

/// One write keeps to about a quarter of the limit. From a limit of a few GiB on, nothing changes with it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WriteSizes {
    limit: usize,
}

impl WriteSizes {
    /// `statement` is the limit of the statement that asks for the write.
    pub fn new(table: &Table, statement: Option<usize>) -> Self {
        Self::within(table.environment.budget.available().min(statement.unwrap_or(usize::MAX)))
    }

    pub fn of(write: &Write) -> Self {
        Self::new(&write.table, write.workers.memory_limit)
    }

    pub fn within(limit: usize) -> Self {
        Self { limit }
    }

    /// The rows that an insert sorts at a time.
    pub fn block_bytes(self) -> usize {
        (self.limit / 16).max(MIB)
    }

    /// What the inputs of a merge hold between them, unless one block of each is more.
    pub fn read_bytes(self) -> usize {
        (self.limit / 16).min(64 * MIB)
    }

    /// The rows that are folded at a time.
    pub fn window_bytes(self) -> usize {
        (self.limit / 256).clamp(MIB / 4, 8 * MIB)
    }

    /// A row group is cut at this size, if it is not full before.
    pub fn group_bytes(self) -> usize {
        (self.limit / 32).max(MIB)
    }

    /// How many row groups of `bytes` are encoded at once. Each is held as it came, as one batch, and as pages.
    pub fn groups_at_once(self, bytes: usize, workers: usize) -> usize {
        (self.limit / 24 / bytes.max(1)).min(workers).max(1)
    }

    /// How many parts one merge may take, since it holds a granule of each.
    pub fn merge_width(self, granule_bytes: usize) -> usize {
        let granules_in = |bytes: usize| bytes / granule_bytes.max(1);
        granules_in(48 * MIB).max(8).min(granules_in(self.limit / 8).max(3))
    }

    /// How many entries of key indexes are held at a time.
    pub fn key_entries(self) -> usize {
        (self.limit / 1024).clamp(32 << 10, 4 << 20)
    }

    /// What to reserve for a merge of so many `rows` and `bytes`.
    pub fn merge_bytes(self, rows: u64, bytes: u64, workers: usize) -> usize {
        const GROUP_ROWS: u64 = 128 << 10;
        let group = ((bytes / rows.max(1)).saturating_mul(GROUP_ROWS)).min(64 << 20) as usize;
        let streamed = self.read_bytes() + 8 * self.window_bytes() + group * (1 + 3 * workers);
        streamed.min(self.limit / 4).min(bytes.saturating_mul(4).try_into().unwrap_or(usize::MAX))
    }
}
