//! Decoded blocks, bounded in bytes.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::ObjectId;

/// Object names are never reused, so an entry cannot go stale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlockKey {
    pub part: ObjectId,
    pub column: u32,
    pub block: usize,
}

#[derive(Clone, Debug)]
enum Cached {
    Values(ArrayRef),
    /// Something of an index.
    Other(Arc<dyn Any + Send + Sync>),
}

type Entry = (Cached, u64);

#[derive(Clone)]
struct ByBytes;

impl Weighter<BlockKey, Entry> for ByBytes {
    fn weight(&self, _: &BlockKey, (_, bytes): &Entry) -> u64 {
        const BOOKKEEPING_BYTES: u64 = 256;
        bytes + BOOKKEEPING_BYTES
    }
}

/// An entry displaces the working set only on its second use, so one huge scan does not empty it.
#[derive(Debug)]
pub(crate) struct BlockCache {
    entries: Cache<BlockKey, Entry, ByBytes>,
    max_bytes: u64,
}

impl BlockCache {
    pub fn new(max_bytes: u64) -> Self {
        const TYPICAL_BLOCK_BYTES: u64 = 32 << 10;
        let options = OptionsBuilder::new()
            .weight_capacity(max_bytes)
            .estimated_items_capacity((max_bytes / TYPICAL_BLOCK_BYTES).clamp(64, 1 << 22) as usize)
            // A block must fit in its shard.
            .shards((max_bytes >> 27).clamp(1, 16) as usize)
            .build()
            .expect("both capacities are set");
        let hasher = DefaultHashBuilder::default();
        Self {
            entries: Cache::with_options(options, ByBytes, hasher, DefaultLifecycle::default()),
            max_bytes,
        }
    }

    pub fn get(&self, key: &BlockKey) -> Option<ArrayRef> {
        if let (Cached::Values(array), _) = self.entries.get(key)? { Some(array) } else { None }
    }

    pub fn get_other<T: Any + Send + Sync>(&self, key: &BlockKey) -> Option<Arc<T>> {
        if let (Cached::Other(other), _) = self.entries.get(key)? { other.downcast().ok() } else { None }
    }

    pub fn insert_other(&self, key: BlockKey, other: Arc<dyn Any + Send + Sync>, bytes: u64) {
        self.entries.insert(key, (Cached::Other(other), bytes));
    }

    pub fn insert(&self, key: BlockKey, array: ArrayRef, bytes: u64) {
        self.entries.insert(key, (Cached::Values(array), bytes));
    }

    /// Frees the blocks of parts that are gone.
    pub fn forget(&self, is_gone: impl Fn(ObjectId) -> bool) {
        self.entries.retain(|key, _| !is_gone(key.part));
    }

    /// Bounds it to its full size, halved so many `times`. Its inner proportions survive exact halves, and would
    /// drift with each change to another size.
    pub(super) fn halve(&self, times: u32) {
        self.entries.set_capacity(self.max_bytes >> times);
    }

    pub(super) fn max_bytes(&self) -> u64 {
        self.max_bytes
    }

    pub fn bytes(&self) -> u64 {
        self.entries.weight()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::NullArray;

    use super::*;
    use crate::storage::{Millis, UniqueId};

    #[test]
    fn one_huge_scan_keeps_the_working_set_and_the_bound() {
        let part = ObjectId { write: UniqueId::new(Millis(1), 1), number: 0 };
        let cache = BlockCache::new(1 << 20);
        let read = |block| {
            let key = BlockKey { part, column: 0, block };
            let hit = cache.get(&key).is_some();
            if !hit {
                cache.insert(key, Arc::new(NullArray::new(1)), 10_000);
            }
            hit
        };
        for block in (0..20).chain(0..20).chain(100..5000) {
            read(block);
        }
        assert!((0..20).all(read));
        assert!(cache.bytes() <= 1 << 20);
        cache.halve(4);
        assert!(cache.bytes() <= 1 << 16);
    }
}
