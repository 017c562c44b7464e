//! Decoded blocks, bounded in bytes.

use std::any::Any;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::ObjectId;

/// Object names are never reused, so an entry cannot go stale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlockKey {
    pub part: ObjectId,
    pub column: u32,
    pub subcolumn: u64,
    pub block: usize,
}

/// The values of a block, or something of an index, and its bytes.
type Entry = (Arc<dyn Any + Send + Sync>, u64);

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
    /// Hashes of the blocks that were read and not kept, the newest first in each set.
    wanted: OnceLock<Vec<[AtomicU32; 4]>>,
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
            wanted: OnceLock::new(),
        }
    }

    pub fn get<T: Any + Send + Sync>(&self, key: &BlockKey) -> Option<Arc<T>> {
        self.entries.get(key)?.0.downcast().ok()
    }

    pub fn insert(&self, key: BlockKey, value: Arc<dyn Any + Send + Sync>, bytes: u64) {
        self.entries.insert(key, (value, bytes));
    }

    /// Whether it has lately been asked the same.
    pub fn is_wanted_again(&self, key: BlockKey) -> bool {
        let hash = foldhash::quality::FixedState::default().hash_one(key);
        let (tag, sets) = ((hash >> 32) as u32, self.wanted.get_or_init(|| self.no_tags()));
        let set = &sets[hash as u32 as usize % sets.len()];
        if set.iter().any(|known| known.load(Ordering::Relaxed) == tag) {
            return true;
        }
        set.iter().fold(tag, |newer, slot| slot.swap(newer, Ordering::Relaxed));
        false
    }

    /// Room for several times as many blocks as the cache can hold.
    fn no_tags(&self) -> Vec<[AtomicU32; 4]> {
        (0..(self.max_bytes >> 14).clamp(64, 1 << 20)).map(|_| Default::default()).collect()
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
            let key = BlockKey { part, column: 0, subcolumn: 0, block };
            let hit = cache.get::<NullArray>(&key).is_some();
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
