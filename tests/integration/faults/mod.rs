//! Databases on stores that fail, in virtual time.

mod every_call;
mod feeds;
mod leases;
mod simulation;
mod store;
mod unique_keys;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use datafusion_mergetree::{Clock, Database, Disk, Environment, Result, StoragePolicy, Volume};
use object_store::memory::InMemory;
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::support::{objects, run};
use store::{Fault, FaultyStore};

const HOUR: u64 = 3600;

/// What outlasts the processes.
#[derive(Debug)]
pub struct World {
    store: Arc<InMemory>,
    written: Mutex<BTreeMap<Path, SystemTime>>,
    start: Instant,
    skipped_seconds: AtomicU64,
    next_seed: AtomicU64,
}

impl Clock for World {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
            + Duration::from_secs(1_800_000_000 + self.skipped_seconds.load(Ordering::SeqCst))
            + self.start.elapsed()
    }
}

/// A machine's clock, which is so many seconds ahead of the world's.
#[derive(Debug)]
struct Machine(Arc<World>, i64);

impl Clock for Machine {
    fn now(&self) -> SystemTime {
        let error = Duration::from_secs(self.1.unsigned_abs());
        if self.1 < 0 { self.0.now() - error } else { self.0.now() + error }
    }

    fn is_real(&self) -> bool {
        true
    }
}

impl World {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            store: Arc::default(),
            written: Mutex::default(),
            start: Instant::now(),
            skipped_seconds: 0.into(),
            next_seed: 0.into(),
        })
    }

    fn fork(&self) -> Arc<Self> {
        let copy = |number: &AtomicU64| number.load(Ordering::SeqCst).into();
        Arc::new(Self {
            store: Arc::new(self.store.fork()),
            written: Mutex::new(self.written.lock().clone()),
            start: self.start,
            skipped_seconds: copy(&self.skipped_seconds),
            next_seed: copy(&self.next_seed),
        })
    }

    fn skip(&self, seconds: u64) {
        self.skipped_seconds.fetch_add(seconds, Ordering::SeqCst);
    }

    /// A process, which reaches both disks through `store`.
    async fn open(
        self: &Arc<Self>,
        store: &FaultyStore,
        merges: usize,
        clock_error: i64,
    ) -> Result<Database> {
        let environment = self.environment(merges, clock_error, store);
        Database::builder().environment(environment).open_in(Arc::new(store.clone()), "db").await
    }

    fn environment(self: &Arc<Self>, merges: usize, clock_error: i64, store: &FaultyStore) -> Environment {
        Environment::default()
            .with_clock(Arc::new(Machine(self.clone(), clock_error)))
            .with_random_seed(self.next_seed.fetch_add(1, Ordering::SeqCst))
            .with_cache_bytes(0)
            .with_background_merges(merges)
            .with_background_moves(merges)
            .with_disk("cold", Disk::new(Arc::new(store.clone()), "cold"))
            .with_storage_policy(
                "tiers",
                StoragePolicy::new([Volume::new("hot", ["default"]), Volume::new("cold", ["cold"])]),
            )
    }

    async fn open_sound(self: &Arc<Self>) -> Database {
        self.open(&FaultyStore::new(self, |_| Fault::None.into()), 0, 0).await.unwrap()
    }

    /// Empties every table and lets a month pass. Then nothing may be left but their logs and markers.
    async fn check_no_orphans(self: &Arc<Self>, context: &str) {
        let database = self.open_sound().await;
        let (session, mut markers) = (database.session(), 0);
        let tables = run(&session, "SHOW TABLES").await;
        for table in tables.lines() {
            let parts = run(&session, &format!("CHECK TABLE {table}")).await;
            assert!(parts.lines().all(|part| part.ends_with("\t1\t")), "{context}: {parts}");
            let clear = "UNFREEZE WITH NAME 'f', DROP DETACHED PARTITION ALL, DROP PARTITION ALL";
            run(&session, &format!("ALTER TABLE {table} {clear} SETTINGS allow_drop_detached = 1")).await;
            markers += usize::from(run(&session, &format!("SHOW CREATE {table}")).await.contains("tiers"));
        }
        for _ in 0..2 {
            self.skip(360 * HOUR);
            for table in tables.lines() {
                database.merge_tree(table).await.unwrap().collect_garbage().await.unwrap();
            }
            database.close().await.unwrap();
        }
        let (logs, others): (Vec<_>, Vec<_>) =
            objects(&*self.store, "").await.into_iter().partition(|path| {
                path.contains("/log/") || path.contains("/catalog/") || path.contains("/aside/")
            });
        assert!(
            others.len() == markers && others.iter().all(|path| path.ends_with("/table")),
            "{context}: {others:?}"
        );
        let mut folders: Vec<_> =
            logs.iter().filter_map(|path| path.split_once("/log/")).map(|(table, _)| table).collect();
        folders.dedup();
        assert_eq!(folders.len(), tables.lines().count(), "{context}");
    }
}

/// Time passes only while every task waits, so a run goes the same way each time.
fn in_virtual_time<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work)
}
