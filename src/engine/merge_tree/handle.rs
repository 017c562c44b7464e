//! A MergeTree as its users hold it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::catalog::TableProvider;
use futures::future::BoxFuture;
use object_store::ObjectStore;
use object_store::path::Path;

use super::background::Background;
use super::check::PartCheck;
use super::manifest::{Change, Manifest, TableLog};
use super::merge::{self, Optimize};
use super::open::{Wanted, open_log};
use super::part::Part;
use super::scan::PartsSnapshot;
use super::table::{Mounts, Switch, Table, admitted, check_compatible};
use super::{alter, background, garbage, repair};
use crate::engine::provider::{Latest, Live, ReadOptions, Storage, View, public_table};
use crate::environment::Environment;
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::repair::Finding;
use crate::schema::EngineKind;
use crate::storage::{Durability, Location};

/// A table of sorted, immutable parts with a sparse index, in any [`ObjectStore`].
///
/// Register it in a `SessionContext` to query it. While it is open it merges parts and collects garbage on
/// the Tokio runtime that opened it, which needs its timer enabled. Any number of processes may open one
/// table. A handle follows every `ALTER`: its own at once, and those of others within `refresh_parts_interval`.
#[derive(Debug)]
pub struct MergeTree {
    /// These two have the definition that the handle was made with. A statement of a `Session` looks the table up anew.
    pub(crate) table: Arc<Table>,
    pub(crate) view: View,
    pub(crate) live: Arc<Live>,
    background: Arc<Background>,
}

/// One part of a [`MergeTree`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartInfo {
    /// Partition id, first block, last block and merge level, such as `202501_1_5_2`.
    pub name: String,
    /// The id of its partition, which is `all` without a partition key.
    pub partition_id: String,
    /// The number of its rows, with those that a delete has only masked.
    pub rows: u64,
    /// The size of all its objects.
    pub bytes_on_disk: u64,
    /// The disk that has it. `default` is where the table itself is.
    pub disk: String,
    /// Its Parquet files in that disk's store: one, or for a Wide part one for each column.
    pub files: Vec<Path>,
}

impl MergeTree {
    /// Opens the table that is stored under `path`.
    pub async fn open(store: Arc<dyn ObjectStore>, path: impl Into<Path>) -> Result<Arc<Self>> {
        Self::open_with(store, path, Environment::default()).await
    }

    /// As [`Self::open`], with the cache and merge slots of `environment`.
    pub async fn open_with(
        store: Arc<dyn ObjectStore>,
        path: impl Into<Path>,
        environment: Environment,
    ) -> Result<Arc<Self>> {
        Self::open_as(&EngineKind::MergeTree, Location::new(store, path.into()), environment, None).await
    }

    /// Creates the table as `wanted`, or checks that the stored one fits. Its engine must be like `engine`.
    pub(crate) fn open_as(
        engine: &EngineKind,
        location: Location,
        environment: Environment,
        wanted: Option<Wanted>,
    ) -> BoxFuture<'_, Result<Arc<Self>>> {
        Box::pin(async move {
            let location = location.read_only_if(environment.is_read_only);
            let (new, evolves) = match wanted {
                Some(wanted) => (Some(admitted(wanted.definition, &environment).await?), wanted.evolves),
                None => (None, false),
            };
            if new.iter().flat_map(|new| &new.settings).any(|(name, _)| name == "table_disk") {
                bail!(Invalid, "table_disk is for a table in a Database: this one is opened where it lies");
            }
            let log = open_log(&location, &environment, new.as_ref()).await?;
            if let Some(stored) = log.state().definition.as_ref().map(|stored| &stored.engine)
                && stored != engine
                && !(stored.is_log() && engine.is_log())
            {
                bail!(Invalid, "the table at '{location}' is a {}, not a {}", stored.name(), engine.name());
            }
            let table = Arc::new(Table::new(location, environment, log)?);
            if let Some(wanted) = &new {
                let stored = match evolves {
                    true => table.under(&Arc::new(table.schema.definition.evolved(&wanted.columns)?))?,
                    false => Arc::clone(&table),
                };
                let advice = |error: Error| match evolves {
                    true => error,
                    false => error
                        .at(format_args!("{}::open takes the table as it is", engine.name()))
                        .advising("evolve_schema adds columns and widens types"),
                };
                check_compatible(&table, &stored.schema, wanted.clone()).map_err(advice)?;
                table.add_disks().await?;
            }
            repair::torn_parts(&table).await?;
            if let Some(wanted) = new.filter(|_| evolves) {
                alter::evolve(&table, &wanted.columns).await?;
            }
            Self::of(table.current()?).inspect(|handle| handle.follow())
        })
    }

    /// Another handle of the table, which is made with its latest definition.
    pub(crate) fn successor(&self) -> Arc<Self> {
        let view = View::clone(&self.live.latest.view());
        let table = view.engine().unwrap_or_else(|| Arc::clone(&self.table));
        Arc::new(Self { table, view, live: Arc::clone(&self.live), background: Arc::clone(&self.background) })
    }

    pub(crate) fn of(table: Arc<Table>) -> Result<Arc<Self>> {
        let (view, background) = (View::new(Arc::clone(&table) as _)?, Arc::new(Background::start(&table)));
        let live = Live::new(Latest::new(view.clone(), Some(Arc::clone(&background) as _)));
        Ok(Arc::new(Self { table, view, live, background }))
    }

    /// For a handle that a user keeps.
    pub(crate) fn follow(&self) {
        self.background.follow(&self.table);
    }

    /// The highest sequence number that `writer` has committed with [`Insert::with_mark`](crate::Insert::with_mark).
    pub async fn last_sequence(&self, writer: &str) -> Result<Option<u64>> {
        Arc::clone(&self.table).last_sequence(writer.into()).await
    }

    /// The parts that hold its rows now, by partition and then from oldest to newest.
    pub async fn parts(&self) -> Result<Vec<PartInfo>> {
        let describe = |part: &Part| {
            let folder = self.table.folder_of(part)?;
            Ok(PartInfo {
                disk: part.data.disk.to_string(),
                name: part.name.to_string(),
                partition_id: part.name.partition_id.to_string(),
                rows: part.data.rows,
                bytes_on_disk: part.data.total_bytes(),
                files: part.data.column_files().iter().map(|file| folder.path(file)).collect(),
            })
        };
        self.table.snapshot_for(None).await?.parts.iter().map(describe).collect()
    }

    /// Reads the log and every part from the store, and compares them with their checksums. A damaged log is an error.
    pub async fn check(&self) -> Result<Vec<PartCheck>> {
        self.table.latest().await?.check_parts(&alter::Selection::All).await
    }

    /// Makes the damaged MergeTree or Log under `path` open again, as `SYSTEM REPAIR TABLE` does.
    ///
    /// It keeps all that can be proved, sets the rest aside, deletes nothing, and says what it found.
    pub async fn repair(
        store: Arc<dyn ObjectStore>,
        path: impl Into<Path>,
        environment: Environment,
    ) -> Result<Vec<Finding>> {
        let location = Location::new(store, path.into()).read_only_if(environment.is_read_only);
        let log = Arc::new(TableLog::unread(location.folder("log"), environment.machine.clone()));
        let mut findings = repair::repair_log(&location, &log).await?;
        let has_lost = findings.iter().any(|finding| finding.is_loss);
        findings.extend(
            repair::repair_parts(&Arc::new(Table::new(location, environment, log)?), has_lost).await?,
        );
        Ok(findings)
    }

    /// The table as `FINAL` shows it: what the engine's rule leaves of each key, whether or not merges have run.
    ///
    /// Each query sees the latest rows, so it can stay registered as the upserted view of the table. After
    /// [`install`](crate::install), a `DELETE` on it removes every row of the keys that it matches.
    pub fn with_final(&self) -> Result<Arc<dyn TableProvider>> {
        self.read(ReadOptions::default().with_final())
    }

    /// The share `size` of the table by its `SAMPLE BY` key, after the share `offset`. Both are from 0 to 1.
    pub fn with_sample(&self, size: f64, offset: f64) -> Result<Arc<dyn TableProvider>> {
        self.read(ReadOptions::default().with_sample(size, offset))
    }

    /// The rows that `FREEZE WITH NAME` kept under `name`, with the columns that the table had then.
    pub async fn frozen(&self, name: &str) -> Result<Arc<dyn TableProvider>> {
        let state = self.table.latest().await?.snapshot().await?;
        let parts = state.saved_parts(Some(name));
        let (_, definition) =
            parts.first().ok_or_else(|| error!(NotFound, "nothing is frozen as '{name}'"))?;
        let table = self.table.under(definition)?;
        let manifest = table.hold(Manifest::listing(parts.iter().map(|(part, _)| (*part).clone())));
        Ok(Arc::new(
            View::new(Arc::clone(&table) as _)?.pinned_to(Arc::new(PartsSnapshot::new(table, manifest))),
        ))
    }

    /// Merges each partition into one part.
    pub async fn optimize(&self) -> Result<()> {
        self.optimize_as(&Optimize::default()).await.map(drop)
    }

    /// Merges the partition with this [id](PartInfo::partition_id) into one part.
    pub async fn optimize_partition(&self, partition_id: &str) -> Result<()> {
        self.optimize_as(&Optimize { partition_id: Some(partition_id.into()), ..Optimize::default() })
            .await
            .map(drop)
    }

    pub(crate) fn optimize_as<'a>(&'a self, request: &'a Optimize) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move { merge::optimize(&self.table, request).await })
    }

    /// Cancels this handle's merges, and starts none until [`Self::start_merges`].
    pub async fn stop_merges(&self) {
        self.table.merges.stop(Switch::Merges).await;
    }

    /// Undoes [`Self::stop_merges`].
    pub fn start_merges(&self) {
        self.table.merges.start(Switch::Merges);
    }

    /// Removes every row. Queries that are running finish on the rows they started with.
    pub async fn delete_all(&self) -> Result<()> {
        self.table.remove_all().await.map(drop)
    }

    /// Deletes the objects that are due for it now, without waiting for the background task.
    pub async fn collect_garbage(&self) -> Result<()> {
        garbage::collect(&*self.table.latest().await?).await
    }

    /// Does now what the background would: the merges, TTL work and moves that are due, and then garbage collection.
    ///
    /// It is for a job that runs now and then, and does not keep the table open. It fails if this machine's clock is
    /// far from the store's.
    pub async fn maintain(&self) -> Result<()> {
        self.table.log.deletion_time().await?;
        background::catch_up(&self.table.latest().await?, u64::MAX).await?;
        self.collect_garbage().await
    }

    /// Ends background work tidily: large merges and moves are cancelled, and small ones that are due are run.
    ///
    /// Nothing is lost without it, but a table that only short-lived processes write would never be merged.
    pub async fn close(&self) -> Result<()> {
        self.tidy().await
    }

    fn tidy(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            const SMALL_MERGE_BYTES: u64 = 32 << 20;
            self.end_background().await;
            let merges = self.table.environment.merge_slots.is_some()
                && self.table.has_inserted.swap(false, Ordering::Relaxed);
            let tidy = async {
                if merges {
                    background::catch_up(&self.table, SMALL_MERGE_BYTES).await?;
                }
                garbage::collect(&*self.table.current()?).await
            };
            // It can all be done later, and a process that has only read may lack the permission or the disks.
            match tidy.await {
                Err(error)
                    if merges
                        && !matches!(
                            error.kind(),
                            ErrorKind::Aborted | ErrorKind::NotFound | ErrorKind::Limit
                        ) =>
                {
                    Err(error)
                }
                Err(error) if error.is_refusal() => Ok(()),
                outcome => {
                    outcome.unwrap_or_else(
                    |error| tracing::warn!(table = %self.table.location, %error, "the table was not tidied"),
                );
                    Ok(())
                }
            }
        })
    }

    pub(crate) async fn end_background(&self) {
        self.background.end(&self.table).await;
        let releases = std::mem::take(&mut *self.table.releases.lock());
        futures::future::join_all(releases).await;
    }

    /// Makes every later commit to the table at `location` fail, in whichever process.
    pub(crate) async fn mark_dropped(location: &Location, environment: &Environment) -> Result<()> {
        let log = open_log(location, environment, None).await?;
        log.commit(Durability::Synced, |state| Ok(state.definition.as_ref().map(|_| vec![Change::Drop])))
            .await
            .map(drop)
    }

    /// Deletes the parts of a dropped table. Its log stays, to turn away those who still have it open.
    pub(crate) async fn delete_parts(location: &Location, environment: &Environment) -> Result<()> {
        let mounts = Mounts::new(location, environment);
        mounts.own.clear().await?;
        match open_log(location, environment, None).await {
            Ok(log) => mounts.leave(&log).await,
            // Nobody can tell any more which disks it had.
            Err(error) if error.kind() == ErrorKind::Corrupt => Ok(()),
            Err(error) => Err(error),
        }
    }
}

public_table!(MergeTree);
super::history::history_methods!(MergeTree, table);
