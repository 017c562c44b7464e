//! What everything that works on one table shares.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::manifest::{Change, Manifest};
use super::merge::Merges;
use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::schema::{Definition, TableSchema};
use crate::storage::{CommitLog, Durability, Location};

#[derive(Debug)]
pub(crate) struct Table {
    pub schema: Arc<TableSchema>,
    pub environment: Environment,
    pub location: Location,
    /// The folder of the parts' objects.
    pub data: Location,
    pub log: CommitLog<Manifest>,
    pub merges: Merges,
    /// Whether this process has added parts, and so owes the table some merging.
    pub has_inserted: AtomicBool,
    snapshots: Mutex<Vec<Weak<Manifest>>>,
}

impl Table {
    /// The folder of the parts' objects, for the table at `location`.
    pub fn data_of(location: &Location) -> Location {
        location.folder("data")
    }

    pub async fn open_log(location: &Location, environment: &Environment) -> Result<CommitLog<Manifest>> {
        CommitLog::open(location.folder("log"), environment.clone()).await
    }

    /// Creates the table as `new`, unless it exists.
    pub async fn open(
        location: Location,
        environment: Environment,
        new: Option<&Definition>,
    ) -> Result<Self> {
        let log = Self::open_log(&location, &environment).await?;
        if let (Some(new), None) = (new, &log.state().definition) {
            // A definition that cannot be opened must not be stored.
            TableSchema::new(new.clone())?;
            let create = |state: &Manifest| {
                Ok(state.definition.is_none().then(|| vec![Change::Create(Arc::new(new.clone()))]))
            };
            log.commit(Durability::Synced, create).await?;
        }
        let Some(definition) = log.state().definition.clone() else {
            return Err(error!(NotFound, "there is no table at '{location}'").named("UNKNOWN_TABLE"));
        };
        Ok(Self {
            schema: Arc::new(TableSchema::new(Arc::unwrap_or_clone(definition))?),
            data: Self::data_of(&location),
            merges: Merges::default(),
            has_inserted: AtomicBool::new(false),
            snapshots: Mutex::default(),
            environment,
            location,
            log,
        })
    }

    /// The state to read. This process deletes none of its parts while it is held.
    pub async fn snapshot(&self) -> Result<Arc<Manifest>> {
        self.snapshot_within(Duration::from_secs(self.schema.settings.refresh_parts_interval)).await
    }

    pub async fn snapshot_within(&self, max_age: Duration) -> Result<Arc<Manifest>> {
        self.log.state_within(max_age).await?;
        // The collector takes this lock too, so it sees every snapshot that is older than its own state.
        let mut snapshots = self.snapshots.lock();
        let snapshot = self.log.state();
        snapshots.retain(|held| held.strong_count() > 0 && held.as_ptr() != Arc::as_ptr(&snapshot));
        snapshots.push(Arc::downgrade(&snapshot));
        self.check(&snapshot)?;
        Ok(snapshot)
    }

    /// As far as this process has seen.
    pub fn is_dropped(&self) -> bool {
        self.log.state().definition.is_none()
    }

    pub fn held_snapshots(&self) -> Vec<Arc<Manifest>> {
        self.snapshots.lock().iter().filter_map(Weak::upgrade).collect()
    }

    fn check(&self, state: &Manifest) -> Result<()> {
        match &state.definition {
            None => Err(error!(NotFound, "the table has been dropped").named("UNKNOWN_TABLE")),
            Some(current) if **current != self.schema.definition => {
                bail!(Aborted, "the table's definition has changed: open it again")
            }
            Some(_) => Ok(()),
        }
    }

    /// [`CommitLog::commit`], for as long as the table is the one that was opened.
    pub async fn commit(
        &self,
        durability: Durability,
        mut decide: impl FnMut(&Manifest) -> Result<Option<Vec<Change>>> + Send,
    ) -> Result<bool> {
        self.log.commit(durability, |state| self.check(state).and_then(|()| decide(state))).await
    }
}
