//! Opens a database's tables, and closes its Buffers.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use futures::FutureExt;
use futures::future::BoxFuture;

use super::database::{Database, REFRESH_AGE, Shared};
use super::home::Home;
use super::open::Open;
use super::views::ViewsOf;
use super::{Catalog, TableName};
use crate::engine::buffer::rejected::{self, Rejected};
use crate::engine::buffer::{Buffer, Lookup, destination_of};
use crate::engine::memory::Memory;
use crate::engine::merge_tree::manifest::TableLog;
use crate::engine::merge_tree::repair::torn_parts;
use crate::engine::merge_tree::{MergeTree, check_like, open_log};
use crate::engine::{AnyTable, Log, Null};
use crate::error::{ErrorKind, Result, bail, error};
use crate::schema::{BufferLimits, BufferSettings, Definition, EngineKind, Extent, TableSettings};
use crate::storage::{DiskName, Location, UniqueId};

const REJECTED_SUFFIX: &str = "_rejected_rows";

/// A Buffer must not keep its database alive, since the database keeps the Buffer.
fn lookup<F>(shared: Weak<Shared>, find: impl Fn(Database) -> F + Send + Sync + 'static) -> Lookup
where
    F: Future<Output = Result<AnyTable>> + Send + 'static,
{
    Lookup::new(move || {
        let found =
            shared.upgrade().map(Database).map(&find).ok_or_else(|| error!(Aborted, "the database is gone"));
        async move { Ok(destination_of(found?.await?.provider())) }.boxed()
    })
}

impl Database {
    /// Creates the table as `new`, unless it exists. It follows the latest definition.
    pub(super) async fn table_by_id(&self, id: UniqueId, new: Option<&Definition>) -> Result<AnyTable> {
        let slot = self.0.open.slot(id);
        let mut slot = slot.lock().await;
        let home = match &*slot {
            Some(open) => Arc::clone(&open.home),
            None => {
                self.0.open.prune();
                let home = self.home(id, new).await?;
                home.log.check_exists()?;
                Arc::new(home)
            }
        };
        let definition = home.log.state_within(REFRESH_AGE).await?.current_definition()?;
        if let Some(open) = slot
            .as_ref()
            .filter(|open| Arc::ptr_eq(&open.definition, &definition) || open.definition == definition)
        {
            return Ok(open.table.clone());
        }
        let table = self.engine(id, &home, &definition, slot.as_ref().map(|open| &open.table))?;
        if let Some(parts) = table.parts().filter(|_| slot.is_none()) {
            torn_parts(&parts.table).await?;
        }
        table.view().followers.get_or_init(|| Arc::new(ViewsOf::new(self, id)));
        let gatherer = slot
            .as_ref()
            .and_then(|open| open.gatherer.as_ref())
            .map(|old| old.redefined(Arc::clone(&definition)));
        let open = Open { gatherer: gatherer.transpose()?, home, definition, table: table.clone() };
        self.0.open.note(id, slot.insert(open));
        Ok(table)
    }

    /// It takes over whatever the `old` one holds in memory.
    fn engine(
        &self,
        id: UniqueId,
        home: &Home,
        definition: &Arc<Definition>,
        old: Option<&AnyTable>,
    ) -> Result<AnyTable> {
        let (own, environment) = (Arc::clone(definition), self.0.environment.clone());
        Ok(match (&definition.engine, old) {
            (_, Some(AnyTable::Memory(old))) => AnyTable::Memory(old.redefined(own, true)?),
            (_, Some(AnyTable::Buffer(old))) => AnyTable::Buffer(old.redefined(own)?),
            (_, Some(AnyTable::Null(old))) => AnyTable::Null(old.redefined(own)?),
            (EngineKind::Memory, _) => AnyTable::Memory(Memory::with(own, environment)?),
            (EngineKind::Null | EngineKind::Merge { .. }, _) => AnyTable::Null(Null::with(own, environment)?),
            (EngineKind::Buffer { destination, limits }, _) => {
                let named = |[database, table]: [String; 2]| {
                    let name = Arc::new(TableName::new(database, table));
                    lookup(Arc::downgrade(&self.0), move |database| database.table_later(Arc::clone(&name)))
                };
                let folder = BufferSettings::new(&definition.settings)?
                    .durable
                    .then(|| self.log_folder(id))
                    .transpose()?;
                AnyTable::Buffer(Buffer::with(
                    own,
                    *limits,
                    destination.clone().map(named),
                    self.rejected(id),
                    folder,
                    environment,
                )?)
            }
            (engine, _) => {
                let parts = match old.and_then(AnyTable::parts) {
                    Some(old) => old.successor(),
                    None => MergeTree::of(Arc::new(home.table(environment)?.identified(id, self.peers())?))?,
                };
                if engine.is_log() { AnyTable::Log(Log::of(parts)) } else { AnyTable::MergeTree(parts) }
            }
        })
    }

    /// The parts of the table `id`, which another process may have only just made.
    #[cfg(feature = "distributed")]
    pub(crate) async fn parts_by_id(&self, id: UniqueId) -> Result<Arc<crate::engine::merge_tree::Table>> {
        let missing = || error!(NotFound, "this worker's database has no table with the id {id}");
        if !self.state().await?.attached_ids().contains(&id)
            && !self.latest_state().await?.attached_ids().contains(&id)
        {
            return Err(missing());
        }
        Ok(Arc::clone(&self.table_by_id(id, None).await?.parts().ok_or_else(missing)?.table))
    }

    async fn table_later(self, name: Arc<TableName>) -> Result<AnyTable> {
        self.rows_of(&name).await
    }

    /// The rows that were buffered for the table `id`, and then refused, go to a table beside it.
    fn rejected(&self, id: UniqueId) -> Rejected {
        let table = lookup(Arc::downgrade(&self.0), move |database| {
            Box::pin(database.rejected_table(id)) as BoxFuture<_>
        });
        // A table has no name while it is being created.
        let place = match self.0.log.state().name_of(id) {
            Some(name) => format!("the table {}{REJECTED_SUFFIX}", name.table),
            None => format!("the table that has the Buffer's name with {REJECTED_SUFFIX} after it"),
        };
        Rejected::new(table, place)
    }

    async fn rejected_table(self, id: UniqueId) -> Result<AnyTable> {
        let (catalog, definition) = (self.latest_state().await?, rejected::definition()?);
        let own = catalog.name_of(id).ok_or_else(|| error!(NotFound, "the table has been dropped"))?;
        let name = TableName::new(own.database, own.table + REJECTED_SUFFIX);
        if catalog.entry(&name).is_err() {
            let create =
                |catalog: &Catalog, id| Ok(catalog.create_table(&name, id, false).unwrap_or_default());
            self.create_table(&definition, |_| async { Ok(()) }, create).await?;
        }
        let table = self.table(&name).await?;
        if table.definition().columns != definition.columns {
            bail!(AlreadyExists, "table {name} has other columns than those for rejected rows: rename it");
        }
        Ok(table)
    }

    /// If this process has the table open.
    pub(super) async fn open_log(&self, id: UniqueId) -> Option<Arc<TableLog>> {
        self.0.open.list(|open| open == id).await.pop().map(|(_, open)| Arc::clone(&open.home.log))
    }

    fn log_folder(&self, id: UniqueId) -> Result<PathBuf> {
        if self.0.tables.disk.folder.is_none() {
            bail!(Unsupported, "durable = 1 needs a database in a local folder, for its write-ahead log");
        }
        Ok(format!("{}/wal", self.location(id).address()).into())
    }

    fn has_logged_rows(&self, id: UniqueId) -> bool {
        let files = self.log_folder(id).ok().and_then(|folder| folder.read_dir().ok());
        files
            .into_iter()
            .filter(|_| !self.0.environment.is_read_only)
            .flatten()
            .flatten()
            .any(|file| file.path().extension().is_some_and(|end| end == "wal"))
    }

    /// Takes over the rows in these tables' write-ahead logs. It fails if another process owns one.
    pub(super) async fn open_durable_buffers(&self, ids: &[UniqueId]) -> Result<()> {
        for &id in ids.iter().filter(|id| self.has_logged_rows(**id)) {
            if let AnyTable::Buffer(buffer) = self.table_by_id(id, None).await? {
                buffer.flush().await?;
            }
        }
        Ok(())
    }

    /// Delivers the rows that crashed processes left in write-ahead logs. Those that cannot be delivered stay.
    pub(super) async fn recover_buffers(&self) {
        for id in self.0.log.state().attached_ids().into_iter().filter(|id| self.has_logged_rows(*id)) {
            if let Ok(AnyTable::Buffer(buffer)) = self.table_by_id(id, None).await {
                // A log that is in use belongs to a process that is alive.
                if let Err(error) = buffer.flush().await.and(buffer.close().await)
                    && error.kind() != ErrorKind::Aborted
                {
                    tracing::warn!(table = %id, %error, "a Buffer's write-ahead log was not delivered");
                }
                self.0.open.forget(|open| open == id).await;
            }
        }
    }

    /// The Buffer that gathers the asynchronous inserts into `name`.
    pub(crate) async fn gatherer(&self, name: &TableName) -> Result<Arc<Buffer>> {
        const LIMIT: Extent = Extent { millis: 200, rows: 1_000_000, bytes: 10 << 20 };
        let id = self.state().await?.attached(name)?;
        self.table_by_id(id, None).await?;
        let slot = self.0.open.slot(id);
        let Some(open) = &mut *slot.lock().await else { bail!(Aborted, "table {name} has just been closed") };
        if let Some(gatherer) = &open.gatherer {
            return Ok(Arc::clone(gatherer));
        }
        let limits = BufferLimits { layers: 1, min: LIMIT, max: LIMIT, flush: Extent::default() };
        let table =
            lookup(
                Arc::downgrade(&self.0),
                move |database| async move { database.table_by_id(id, None).await },
            );
        let gatherer = Buffer::with(
            Arc::clone(&open.definition),
            limits,
            Some(table),
            self.rejected(id),
            None,
            self.0.environment.clone(),
        )?;
        open.gatherer = Some(Arc::clone(&gatherer));
        self.0.open.note(id, open);
        Ok(gatherer)
    }

    pub(super) async fn table_log(&self, id: UniqueId) -> Result<Arc<TableLog>> {
        self.table_by_id(id, None).await?;
        self.open_log(id).await.ok_or_else(|| error!(Aborted, "the table has just been closed"))
    }

    /// Flushes the Buffers among these tables until none has rows, and then closes them.
    pub(super) async fn close_buffers(&self, is_wanted: impl Fn(UniqueId) -> bool + Copy) -> Result<()> {
        const MAX_CHAIN: usize = 32;
        let buffers = async || -> Vec<(UniqueId, Arc<Buffer>)> {
            let open = self.0.open.list(is_wanted).await;
            open.iter()
                .flat_map(|(id, open)| open.buffers().map(|buffer| (*id, Arc::clone(buffer))))
                .collect()
        };
        // A flush moves rows one step along a chain. One that fails is reported by its close.
        for _ in 0..MAX_CHAIN {
            let mut has_moved = false;
            for (_, buffer) in buffers().await.iter().filter(|(_, buffer)| buffer.buffered_rows() > 0) {
                has_moved |= buffer.flush().await.is_ok();
            }
            if !has_moved {
                break;
            }
        }
        let mut outcome = Ok(());
        for (id, buffer) in buffers().await {
            let closed = buffer.close().await;
            if closed.is_ok() {
                // A closed buffer is of no use, whatever becomes of its table.
                let slot = self.0.open.slot(id);
                let mut slot = slot.lock().await;
                slot.take_if(|open| matches!(open.table, AnyTable::Buffer(_)));
                slot.iter_mut().for_each(|open| open.gatherer = None);
            }
            outcome = outcome.and(
                closed.map_err(|error| error.at("a Buffer keeps its rows, which TRUNCATE would discard")),
            );
        }
        outcome
    }
}

/// They say how this database reaches the table, so they stay out of the log that others read.
const LINK_SETTINGS: [&str; 3] = ["disk", "table_disk", "refresh_parts_interval"];

impl Database {
    /// The disk that has the table itself, with its place there, if the database's own log has only its definition.
    pub(super) fn table_disk(&self, definition: &Definition) -> Result<Option<(DiskName, Location)>> {
        let is_given = definition.settings.iter().any(|(name, _)| name == "table_disk");
        let settings = is_given.then(|| TableSettings::new(&definition.settings)).transpose()?;
        let disk =
            settings.filter(|settings| settings.table_disk).map(|settings| settings.disk()).transpose()?;
        let (Some(disk), environment) = (disk.flatten(), &self.0.environment) else { return Ok(None) };
        let location = Location::root(environment.storage.disk(&disk.name, disk.inline.as_ref())?);
        Ok(Some((disk.name, location.read_only_if(environment.is_read_only))))
    }

    /// Creates the table as `new`, unless it exists. One that is on its `table_disk` already must be like `new`.
    pub(super) async fn home(&self, id: UniqueId, new: Option<&Definition>) -> Result<Home> {
        let (location, environment) = (self.location(id), &self.0.environment);
        let log = open_log(&location, environment, new).await?;
        let definition = log.state().definition.clone().unwrap_or_default();
        let Some((disk, shared_location)) = self.table_disk(&definition)? else {
            return Ok(Home { location, log, link: vec![] });
        };
        let (link, settings) =
            definition.settings.iter().cloned().partition(|(name, _)| LINK_SETTINGS.contains(&name.as_str()));
        let shared = new.map(|new| Definition { settings, ..new.clone() });
        let location = shared_location;
        let log =
            open_log(&location, environment, shared.as_ref().filter(|_| !location.disk.is_read_only)).await?;
        if log.state().definition.is_none() {
            location.check_readable()?;
            bail!(Invalid, "disk '{disk}' has no table at {}", location.address());
        }
        let home = Home { location, log, link };
        shared.map_or(Ok(()), |wanted| check_like(&home.table(environment.clone())?, wanted)).map(|()| home)
    }
}
