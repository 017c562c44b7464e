//! What tables share and tests replace: the memory budget, the caches, the disks, the merge slots, the clock and randomness.

use std::fmt::Debug;
use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::error::Result;
use crate::skip_index::{IndexDeclaration, IndexTypes, SkipIndex};
use crate::storage::{
    BlockCache, Budget, Clock, Disk, Machine, MemoryUsage, Millis, StorageConfiguration, StoragePolicy,
};
use crate::tasks::cores;

/// The resources that tables draw on. Clones share them.
///
/// A [`Database`](crate::Database) has one for all its tables. A table opened alone gets its own,
/// so pass one environment to several tables to bound their memory together.
///
/// ```
/// use datafusion_mergetree::Environment;
///
/// let small = Environment::default().with_memory_limit(256 << 20).with_background_merges(1);
/// assert_eq!(small.memory_usage().total(), 0);
/// ```
#[derive(Clone, Debug)]
pub struct Environment {
    pub(crate) machine: Machine,
    pub(crate) budget: Arc<Budget>,
    /// The budget's cache of blocks.
    pub(crate) cache: Arc<BlockCache>,
    pub(crate) index_types: IndexTypes,
    /// `None` if there are no background merges.
    pub(crate) merge_slots: Option<Arc<Semaphore>>,
    pub(crate) move_slots: Option<Arc<Semaphore>>,
    pub(crate) storage: Arc<StorageConfiguration>,
    pub(crate) is_read_only: bool,
}

impl Default for Environment {
    fn default() -> Self {
        let budget = Budget::new(0, 1 << 30);
        Self {
            machine: Machine::default(),
            cache: Arc::clone(&budget.blocks),
            budget,
            index_types: IndexTypes::default(),
            merge_slots: slots(cores().div_ceil(2)),
            move_slots: slots(8),
            storage: Arc::default(),
            is_read_only: false,
        }
    }
}

impl Environment {
    /// Bounds the memory of caches, inserts, merges, Buffers, Memory tables and the statements of every
    /// [`Session`](crate::Session) together. It is ClickHouse's `max_server_memory_usage`.
    ///
    /// As memory runs short, caches shrink, then sorts and groupings spill to disk, then inserts wait, and only
    /// then does a statement fail. The default, which 0 also gives, is nine tenths of the memory of the machine or
    /// its cgroup on Linux, and no limit elsewhere. The result shares no budget or cache with earlier clones.
    #[must_use]
    pub fn with_memory_limit(self, bytes: u64) -> Self {
        let budget = self.budget.with_limit(bytes);
        Self { cache: Arc::clone(&budget.blocks), budget, ..self }
    }

    /// Bounds the cache of decoded data and indexes. The default is 1 GiB, and 0 turns it off. It never takes more than
    /// 5/16 of the [memory limit](Self::with_memory_limit). The result shares no budget or cache with earlier clones.
    #[must_use]
    pub fn with_cache_bytes(self, bytes: u64) -> Self {
        let budget = self.budget.with_cache_bytes(bytes);
        Self { cache: Arc::clone(&budget.blocks), budget, ..self }
    }

    /// Bounds the background merges that run at once. The default is half the cores, and 0 leaves
    /// merging to `OPTIMIZE` and to other processes.
    #[must_use]
    pub fn with_background_merges(self, merges: usize) -> Self {
        Self { merge_slots: slots(merges), ..self }
    }

    /// Bounds the moves between disks that run at once in the background. The default is 8.
    #[must_use]
    pub fn with_background_moves(self, moves: usize) -> Self {
        Self { move_slots: slots(moves), ..self }
    }

    /// Lets tables and policies use `disk` by `name`. The name `default` stands for where each table itself is.
    #[must_use]
    pub fn with_disk(mut self, name: &str, disk: Disk) -> Self {
        Arc::make_mut(&mut self.storage).add_disk(name.into(), disk);
        self
    }

    /// Lets tables give `name` as their `storage_policy`.
    #[must_use]
    pub fn with_storage_policy(mut self, name: &str, policy: StoragePolicy) -> Self {
        Arc::make_mut(&mut self.storage).policies.insert(name.into(), Arc::new(policy));
        self
    }

    /// Opens tables without ever writing, so that read permission is enough. They follow what others commit.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { is_read_only: true, ..self }
    }

    /// Lets tables declare indexes of `TYPE name`, which `make` makes or refuses.
    ///
    /// A process without it can still use such a table. It only neither reads nor writes those indexes.
    #[must_use]
    pub fn with_skip_index(
        mut self,
        name: impl Into<String>,
        make: impl Fn(IndexDeclaration) -> Result<Arc<dyn SkipIndex>> + Send + Sync + 'static,
    ) -> Self {
        Arc::make_mut(&mut self.index_types.0).insert(name.into(), Arc::new(make));
        self
    }

    /// Replaces the system's clock.
    #[must_use]
    pub fn with_clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { machine: self.machine.with_clock(clock), ..self }
    }

    /// Makes object names repeatable, for tests. Writers of one table need different seeds.
    #[must_use]
    pub fn with_random_seed(self, seed: u64) -> Self {
        Self { machine: self.machine.with_random_seed(seed), ..self }
    }

    /// The bytes of decoded data in the cache now.
    pub fn cached_bytes(&self) -> u64 {
        self.cache.bytes()
    }

    /// The memory limit, and who holds how much of it now.
    pub fn memory_usage(&self) -> MemoryUsage {
        self.budget.usage()
    }

    pub(crate) fn now(&self) -> Millis {
        self.machine.now()
    }
}

fn slots(count: usize) -> Option<Arc<Semaphore>> {
    (count > 0).then(|| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS))))
}
