//! The count of what each owner holds, which sizes the caches and makes writes wait.

use std::fmt::{self, Display};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::human_readable_size;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::default_limit::default_limit;
use super::metadata::MetadataCache;
use super::room::Room;
use super::usage::{MemoryUsage, Owner};
use crate::error::Result;
use crate::storage::cache::BlockCache;

/// How long a write waits for memory while no other of its kind gives any back.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(crate) struct Budget {
    limit: usize,
    /// What was asked for the cache of blocks, which a small limit cuts.
    cache_bytes: u64,
    pub blocks: Arc<BlockCache>,
    pub metadata: Arc<MetadataCache>,
    counts: Mutex<Counts>,
    /// Held from a write's check to its reservation.
    admitting: Mutex<()>,
    released: Notify,
}

#[derive(Debug, Default)]
struct Counts {
    bytes: [usize; Owner::COUNT],
    releases: [u64; Owner::COUNT],
    spillers: usize,
    cache_halvings: u32,
}

impl Counts {
    fn of(&self, owner: Owner) -> usize {
        self.bytes[owner as usize]
    }

    fn room(&self, limit: usize) -> Room {
        let stored = self.of(Owner::Buffers) + self.of(Owner::MemoryTables);
        Room { limit, stored, working: self.bytes.iter().sum::<usize>() - stored, spillers: self.spillers }
    }
}

fn max_metadata_bytes(limit: usize) -> usize {
    limit / 16
}

impl Budget {
    /// A `limit` of 0 is the default.
    pub fn new(limit: u64, cache_bytes: u64) -> Arc<Self> {
        let limit = if limit == 0 { default_limit() } else { limit.try_into().unwrap_or(usize::MAX) };
        Arc::new(Self {
            limit,
            cache_bytes,
            // With the metadata that is three eighths, so light work does not yet make the caches shrink.
            blocks: Arc::new(BlockCache::new(cache_bytes.min(limit as u64 / 16 * 5))),
            metadata: Arc::new(MetadataCache::new(max_metadata_bytes(limit))),
            counts: Mutex::default(),
            admitting: Mutex::default(),
            released: Notify::new(),
        })
    }

    pub fn with_limit(&self, limit: u64) -> Arc<Self> {
        Self::new(limit, self.cache_bytes)
    }

    pub fn with_cache_bytes(&self, bytes: u64) -> Arc<Self> {
        Self::new(self.limit as u64, bytes)
    }

    /// The limit, less the rows of Buffers and Memory tables. Work is sized by this.
    pub fn available(&self) -> usize {
        self.room().available()
    }

    pub fn is_short(&self) -> bool {
        self.room().is_short()
    }

    /// Whether Buffers should flush before their own limits say so.
    pub fn wants_flush(&self) -> bool {
        let counts = self.counts.lock();
        counts.room(self.limit).is_short() || counts.of(Owner::Buffers) > self.limit / 4
    }

    pub fn usage(&self) -> MemoryUsage {
        let (cache, metadata) = (self.blocks.bytes(), self.metadata.bytes() as u64);
        let bytes = self.counts.lock().bytes;
        let of = |owner: Owner| bytes[owner as usize] as u64;
        MemoryUsage {
            limit: if self.limit == usize::MAX { u64::MAX } else { self.limit as u64 },
            cache,
            metadata,
            queries: of(Owner::Queries),
            inserts: of(Owner::Gathering) + of(Owner::Inserts),
            merges: of(Owner::Merges),
            buffers: of(Owner::Buffers),
            memory_tables: of(Owner::MemoryTables),
        }
    }

    /// An empty reservation. Its `try_grow` fails at once past the limit, and its `grow` only counts.
    pub fn reservation(self: &Arc<Self>, owner: Owner) -> MemoryReservation {
        let pool: Arc<dyn MemoryPool> = Arc::new(OwnerPool { budget: Arc::clone(self), owner });
        MemoryConsumer::new(owner.name()).register(&pool)
    }

    /// A reservation of `bytes`, once there is room. What its owner holds already must be freed without the caller's help.
    pub async fn wait_for(self: &Arc<Self>, owner: Owner, bytes: usize) -> Result<MemoryReservation> {
        let reservation = self.reservation(owner);
        let (mut deadline, mut releases) = (Instant::now() + PATIENCE, self.progress(owner).1);
        while !self.is_hopeless(bytes) {
            let mut released = pin!(self.released.notified());
            released.as_mut().enable();
            if self.admit(owner, &reservation, bytes) {
                return Ok(reservation);
            }
            if timeout_at(deadline, released).await.is_err() || Instant::now() >= deadline {
                let (running, latest) = self.progress(owner);
                // A merge holds its memory for as long as it takes.
                if latest == releases && !(owner == Owner::Merges && running > 0) {
                    break;
                }
                (deadline, releases) = (Instant::now() + PATIENCE, latest);
            }
        }
        reservation.try_grow(bytes)?;
        Ok(reservation)
    }

    fn room(&self) -> Room {
        self.counts.lock().room(self.limit)
    }

    /// What `owner` holds, and how often it has given some back.
    fn progress(&self, owner: Owner) -> (usize, u64) {
        let counts = self.counts.lock();
        (counts.of(owner), counts.releases[owner as usize])
    }

    /// Memory tables give nothing back by themselves.
    fn is_hopeless(&self, bytes: usize) -> bool {
        let tables = self.counts.lock().of(Owner::MemoryTables);
        bytes > self.limit.saturating_sub(tables) / 2
    }

    fn admit(&self, owner: Owner, reservation: &MemoryReservation, bytes: usize) -> bool {
        let _admitting = self.admitting.lock();
        self.room().admits(self.progress(owner).0, bytes) && reservation.try_grow(bytes).is_ok()
    }

    /// `spillable` is what the taker holds, if it can spill that instead.
    pub(super) fn try_take(
        &self,
        owner: Owner,
        taker: &str,
        bytes: usize,
        spillable: Option<usize>,
    ) -> DataFusionResult<()> {
        let mut counts = self.counts.lock();
        let room = counts.room(self.limit);
        if bytes > room.free() || spillable.is_some_and(|held| room.must_spill(held, bytes)) {
            return Err(exceeded(taker, bytes, "max_server_memory_usage", room));
        }
        counts.bytes[owner as usize] += bytes;
        self.fit_caches(&mut counts);
        Ok(())
    }

    pub(super) fn take(&self, owner: Owner, bytes: usize) {
        let mut counts = self.counts.lock();
        counts.bytes[owner as usize] += bytes;
        self.fit_caches(&mut counts);
    }

    pub(super) fn release(&self, owner: Owner, bytes: usize) {
        let mut counts = self.counts.lock();
        counts.bytes[owner as usize] -= bytes;
        counts.releases[owner as usize] += 1;
        self.fit_caches(&mut counts);
        drop(counts);
        self.released.notify_waiters();
    }

    pub(super) fn count_spillers(&self, change: isize) {
        let mut counts = self.counts.lock();
        counts.spillers = counts.spillers.saturating_add_signed(change);
    }

    fn fit_caches(&self, counts: &mut Counts) {
        let metadata = max_metadata_bytes(self.limit);
        let halvings = counts.room(self.limit).cache_halvings(self.blocks.max_bytes() as usize + metadata);
        if std::mem::replace(&mut counts.cache_halvings, halvings) != halvings {
            self.blocks.halve(halvings);
            self.metadata.resize(metadata >> halvings);
        }
    }
}

/// DataFusion's operators spill only at this kind of error.
pub(super) fn exceeded(taker: &str, bytes: usize, setting: &str, room: Room) -> DataFusionError {
    let [bytes, used, limit] = [bytes, room.stored + room.working, room.limit].map(human_readable_size);
    DataFusionError::ResourcesExhausted(format!(
        "{taker} needs {bytes} more memory, but {used} is in use and {setting} is {limit}"
    ))
}

#[derive(Debug)]
struct OwnerPool {
    budget: Arc<Budget>,
    owner: Owner,
}

impl Display for OwnerPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for OwnerPool {
    fn name(&self) -> &str {
        self.owner.name()
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.budget.take(self.owner, bytes);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.budget.release(self.owner, bytes);
    }

    fn try_grow(&self, _: &MemoryReservation, bytes: usize) -> DataFusionResult<()> {
        self.budget.try_take(self.owner, self.name(), bytes, None)
    }

    fn reserved(&self) -> usize {
        self.budget.progress(self.owner).0
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.budget.limit)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_write_waits_for_memory_and_fails_if_none_comes() {
        let budget = Budget::new(1000, 0);
        let query = budget.reservation(Owner::Queries);
        query.grow(900);
        let error = budget.wait_for(Owner::Inserts, 200).await.unwrap_err();
        assert!(error.to_string().contains("max_server_memory_usage"), "{error}");

        let mut waiting = pin!(budget.wait_for(Owner::Inserts, 200));
        assert!(waiting.as_mut().now_or_never().is_none());
        query.free();
        assert_eq!(waiting.now_or_never().unwrap().unwrap().size(), 200);
        assert_eq!(budget.usage().total(), 0);
    }
}
