//! What tables share and tests replace: the cache, the merge slots, the clock and randomness.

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
use crate::storage::{BlockCache, Millis, UniqueId};

/// A source of the current time.
pub trait Clock: Debug + Send + Sync + 'static {
    /// The time now. Processes that share a table must agree on it within some minutes.
    fn now(&self) -> SystemTime;
}

#[derive(Debug)]
struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> SystemTime {
        SystemTime::now()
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
}

impl Default for Environment {
    fn default() -> Self {
        Self {
            clock: Arc::new(SystemClock),
            random: Arc::new(Mutex::new(StdRng::from_os_rng())),
            cache: Arc::new(BlockCache::new(1 << 30)),
            index_types: IndexTypes::default(),
            merge_slots: Some(Arc::new(Semaphore::new(cores().div_ceil(2)))),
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
        let slots = Arc::new(Semaphore::new(merges.min(Semaphore::MAX_PERMITS)));
        Self { merge_slots: (merges > 0).then_some(slots), ..self }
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

    pub(crate) fn unique_id(&self) -> UniqueId {
        UniqueId::new(self.now(), self.random.lock().next_u64())
    }

    pub(crate) fn uuid(&self) -> uuid::Uuid {
        let mut bytes = [0; 16];
        self.random.lock().fill_bytes(&mut bytes);
        uuid::Builder::from_random_bytes(bytes).into_uuid()
    }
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
