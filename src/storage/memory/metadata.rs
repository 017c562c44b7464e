//! Bounds the metadata that is kept with parts once it has been read.
//!
//! A value lives with its part and goes with it, so the cache holds only the order in which to evict.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::error::Result;

/// A value that is read when it is first needed, and again if the cache has evicted it. Clones share it.
pub(crate) struct Evictable<T>(Arc<Slot<T>>);

struct Slot<T> {
    value: Mutex<Option<(Arc<T>, Ticket)>>,
    is_used: AtomicBool,
    /// Held while the value is read, so that it is read once.
    reading: tokio::sync::Mutex<()>,
}

trait Evict: Send + Sync {
    /// Whether it has been used since this was last asked.
    fn was_used(&self) -> bool;

    fn evict(&self);
}

impl<T: Send + Sync> Evict for Slot<T> {
    fn was_used(&self) -> bool {
        self.is_used.swap(false, Ordering::Relaxed)
    }

    fn evict(&self) {
        let _evicted = self.value.lock().take();
    }
}

/// A value's place in the cache, which it leaves when this is dropped.
struct Ticket {
    cache: Weak<MetadataCache>,
    number: u64,
    bytes: usize,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if let Some(cache) = self.cache.upgrade() {
            let mut entries = cache.0.lock();
            entries.slots.remove(&self.number);
            entries.bytes -= self.bytes;
        }
    }
}

impl<T: Send + Sync + 'static> Evictable<T> {
    pub fn new(value: Arc<T>, bytes: usize, cache: &Arc<MetadataCache>) -> Self {
        let evictable = Self::default();
        evictable.set(value, bytes, cache);
        evictable
    }

    /// `read` gives the value and its size.
    pub async fn get_or_read(
        &self,
        cache: &Arc<MetadataCache>,
        read: impl Future<Output = Result<(Arc<T>, usize)>>,
    ) -> Result<Arc<T>> {
        if let Some(value) = self.get() {
            return Ok(value);
        }
        let _reading = self.0.reading.lock().await;
        if let Some(value) = self.get() {
            return Ok(value);
        }
        let (value, bytes) = read.await?;
        self.set(Arc::clone(&value), bytes, cache);
        Ok(value)
    }

    fn get(&self) -> Option<Arc<T>> {
        let value = Arc::clone(&self.0.value.lock().as_ref()?.0);
        self.0.is_used.store(true, Ordering::Relaxed);
        Some(value)
    }

    fn set(&self, value: Arc<T>, bytes: usize, cache: &Arc<MetadataCache>) {
        // It would evict all the others, and then itself.
        if bytes > cache.0.lock().max_bytes {
            return;
        }
        let slot: Weak<Slot<T>> = Arc::downgrade(&self.0);
        *self.0.value.lock() = Some((value, cache.add(slot, bytes)));
        cache.trim();
    }
}

impl<T> Default for Evictable<T> {
    fn default() -> Self {
        Self(Arc::new(Slot { value: Mutex::new(None), is_used: false.into(), reading: Default::default() }))
    }
}

impl<T> Clone for Evictable<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Debug for Evictable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Evictable").finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub(crate) struct MetadataCache(Mutex<Entries>);

#[derive(Debug, Default)]
struct Entries {
    /// By the number of the ticket.
    slots: BTreeMap<u64, Weak<dyn Evict>>,
    next_number: u64,
    /// Eviction goes round the slots, and has come this far.
    hand: u64,
    bytes: usize,
    max_bytes: usize,
}

impl MetadataCache {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self(Mutex::new(Entries { max_bytes, ..Entries::default() }))
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.lock().bytes
    }

    pub(super) fn resize(&self, max_bytes: usize) {
        self.0.lock().max_bytes = max_bytes;
        self.trim();
    }

    fn add(self: &Arc<Self>, slot: Weak<dyn Evict>, bytes: usize) -> Ticket {
        let mut entries = self.0.lock();
        let number = entries.next_number;
        entries.slots.insert(number, slot);
        entries.next_number += 1;
        entries.bytes += bytes;
        Ticket { cache: Arc::downgrade(self), number, bytes }
    }

    /// The first round spares what has been used. The lock is not held meanwhile, since a ticket takes it.
    fn trim(&self) {
        let count = self.0.lock().slots.len();
        for turn in 0..2 * count {
            let Some(slot) = self.next_in_turn() else { return };
            if let Some(slot) = slot.upgrade().filter(|slot| !slot.was_used() || turn >= count) {
                slot.evict();
            }
        }
    }

    /// `None` if everything fits.
    fn next_in_turn(&self) -> Option<Weak<dyn Evict>> {
        let entries = &mut *self.0.lock();
        let mut in_turn = entries.slots.range(entries.hand..).chain(&entries.slots);
        let (number, slot) = in_turn.next().filter(|_| entries.bytes > entries.max_bytes)?;
        entries.hand = number + 1;
        Some(Weak::clone(slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_in_use_stays_and_what_is_dropped_leaves() {
        let cache = Arc::new(MetadataCache::new(300));
        let add = |value| Evictable::new(Arc::new(value), 100, &cache);
        let mut all = vec![add(0)];
        for value in 1..10 {
            assert!(all[0].get().is_some());
            all.push(add(value));
        }
        assert_eq!((cache.bytes(), all.iter().filter_map(Evictable::get).count()), (300, 3));
        drop(all);
        assert_eq!(cache.bytes(), 0);
    }
}
