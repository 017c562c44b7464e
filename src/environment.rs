//! What tables share and tests replace: the cache, the disks, the merge slots, the clock and randomness.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use datafusion::common::runtime::SpawnedTask;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};
use tokio::sync::Semaphore;

use crate::error::{Result, error};
use crate::skip_index::{IndexDeclaration, IndexTypes, SkipIndex};
use crate::storage::{BlockCache, Disk, Millis, StorageConfiguration, StoragePolicy, UniqueId};

/// A source of the current time.
pub trait Clock: Debug + Send + Sync + 'static {
    /// The time now.
    fn now(&self) -> SystemTime;

    /// Whether it is meant to show the time that stores give their objects, as the system's clock is.
    ///
    /// Nothing is deleted while a clock is more than five minutes from the store's. The exception is for tests: where a
    /// clock that says `false` has created a table, all such clocks are believed, and must agree with each other.
    fn is_real(&self) -> bool {
        false
    }
}

#[derive(Debug)]
struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn is_real(&self) -> bool {
        true
    }
}

/// The resources that tables draw on. Clones share them.
///
/// A [`Database`](crate::Database) has one for all its tables. A table opened alone gets its own,
/// so pass one environment to several tables to bound their memory together.
///
/// ```
/// use datafusion_mergetree::Environment;
///
/// let small = Environment::default().with_cache_bytes(64 << 20).with_background_merges(1);
/// assert_eq!(small.cached_bytes(), 0);
/// ```
#[derive(Clone, Debug)]
pub struct Environment {
    clock: Arc<dyn Clock>,
    random: Arc<Mutex<StdRng>>,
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
        Self {
            clock: Arc::new(SystemClock),
            random: Arc::new(Mutex::new(StdRng::from_os_rng())),
            cache: Arc::new(BlockCache::new(1 << 30)),
            index_types: IndexTypes::default(),
            merge_slots: slots(cores().div_ceil(2)),
            move_slots: slots(8),
            storage: Arc::default(),
            is_read_only: false,
        }
    }
}

impl Environment {
    /// Bounds the cache of decoded data and indexes. The default is 1 GiB, and 0 turns it off.
    #[must_use]
    pub fn with_cache_bytes(self, bytes: u64) -> Self {
        Self { cache: Arc::new(BlockCache::new(bytes)), ..self }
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
        Self { clock, ..self }
    }

    /// Makes object names repeatable, for tests. Writers of one table need different seeds.
    #[must_use]
    pub fn with_random_seed(self, seed: u64) -> Self {
        Self { random: Arc::new(Mutex::new(StdRng::seed_from_u64(seed))), ..self }
    }

    /// The bytes of decoded data in the cache now.
    pub fn cached_bytes(&self) -> u64 {
        self.cache.bytes()
    }

    pub(crate) fn now(&self) -> Millis {
        let elapsed = self.clock.now().duration_since(SystemTime::UNIX_EPOCH);
        Millis::default() + elapsed.unwrap_or(Duration::ZERO)
    }

    pub(crate) fn has_real_time(&self) -> bool {
        self.clock.is_real()
    }

    pub(crate) fn unique_id(&self) -> UniqueId {
        UniqueId::new(self.now(), self.random.lock().next_u64())
    }

    pub(crate) fn uuid(&self) -> uuid::Uuid {
        let mut bytes = [0; 16];
        self.random.lock().fill_bytes(&mut bytes);
        uuid::Builder::from_random_bytes(bytes).into_uuid()
    }
}

fn slots(count: usize) -> Option<Arc<Semaphore>> {
    (count > 0).then(|| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS))))
}

pub(crate) fn cores() -> usize {
    datafusion::common::utils::get_available_parallelism()
}

/// Starts CPU work at once, off the threads that wait for I/O.
pub(crate) fn compute<T, F>(work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> Result<T> + Send + 'static,
{
    joined(SpawnedTask::spawn_blocking(work))
}

/// Starts a task at once. It is cancelled if the returned future is dropped.
pub(crate) fn spawn<T, F>(work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    joined(SpawnedTask::spawn(work))
}

async fn joined<T: 'static>(task: SpawnedTask<Result<T>>) -> Result<T> {
    let stopped = |_| error!(Aborted, "the runtime is shutting down");
    task.join_unwind().await.map_err(stopped)?
}

/// For work that recurses, such as planning, which must not depend on the size of the caller's stack.
pub(crate) fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    const BYTES: usize = if cfg!(debug_assertions) { 12 << 20 } else { 3 << 19 };
    stacker::maybe_grow(BYTES, 2 * BYTES, work)
}

pub(crate) fn polled_with_stack<F: Future>(work: F) -> impl Future<Output = F::Output> {
    let mut work = Box::pin(work);
    std::future::poll_fn(move |context| with_stack(|| work.as_mut().poll(context)))
}

/// Bounds how much CPU work one insert or merge does at once.
#[derive(Clone, Debug)]
pub(crate) struct Workers {
    pub count: usize,
    free: Arc<Semaphore>,
}

impl Workers {
    /// 0 is one for each core.
    pub fn new(count: u64) -> Self {
        let count = if count == 0 { cores() } else { count.min(1024) as usize };
        Self { count, free: Arc::new(Semaphore::new(count)) }
    }

    /// As [`compute`], once a worker is free.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let free = Arc::clone(&self.free);
        spawn(async move {
            let _worker = free.acquire().await;
            compute(work).await
        })
    }
}
