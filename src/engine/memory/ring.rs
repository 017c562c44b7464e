//! A Memory table's blocks, and which of them its limits let it keep.

use std::sync::Arc;

use rpds::QueueSync;

use super::held::Held;
use crate::engine::provider::Chunk;
use crate::schema::MemorySettings;

/// What is dropped at once: an insert, or about a million rows of a larger one.
pub(super) type Block = Arc<[Arc<Held>]>;

/// Clones are cheap, and are the table's snapshots.
#[derive(Clone, Debug, Default)]
pub(super) struct Ring {
    pub blocks: QueueSync<Block>,
    pub rows: u64,
    pub bytes: u64,
}

fn size(block: &Block) -> (u64, u64) {
    (
        block.iter().map(|held| held.rows() as u64).sum(),
        block.iter().map(|held| held.reservation.size() as u64).sum(),
    )
}

impl Ring {
    pub fn push(&mut self, block: Block) {
        let (rows, bytes) = size(&block);
        if rows > 0 {
            (self.rows, self.bytes) = (self.rows + rows, self.bytes + bytes);
            self.blocks.enqueue_mut(block);
        }
    }

    /// Drops the oldest blocks while it is over a maximum and stays at its minimums, but never the `newest`.
    pub fn trim(&mut self, settings: &MemorySettings, newest: usize) {
        let is_over = |total, max| max > 0 && total > max;
        while self.blocks.len() > newest
            && (is_over(self.rows, settings.max_rows_to_keep)
                || is_over(self.bytes, settings.max_bytes_to_keep))
            && let Some((rows, bytes)) = self.blocks.peek().map(size)
            && (self.rows - rows >= settings.min_rows_to_keep
                && self.bytes - bytes >= settings.min_bytes_to_keep)
        {
            (self.rows, self.bytes) = (self.rows - rows, self.bytes - bytes);
            self.blocks.dequeue_mut();
        }
    }
}

impl FromIterator<Block> for Ring {
    fn from_iter<I: IntoIterator<Item = Block>>(blocks: I) -> Self {
        let mut ring = Self::default();
        blocks.into_iter().for_each(|block| ring.push(block));
        ring
    }
}
