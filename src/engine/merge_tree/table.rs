//! What everything that works on one table shares.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::manifest::{Change, Manifest, TableLog};
use super::merge::Merges;
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::TableSchema;
use crate::storage::{Durability, Location};

#[derive(Debug)]
pub(crate) struct Table {
    pub schema: Arc<TableSchema>,
    pub environment: Environment,
    pub location: Location,
    /// The folder of the parts' objects.
    pub data: Location,
    pub log: Arc<TableLog>,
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

    pub fn new(location: Location, environment: Environment, log: Arc<TableLog>) -> Result<Self> {
        let definition =
            log.state().current_definition().map_err(|error| error.at(format_args!("'{location}'")))?;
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
        if *state.current_definition()? != self.schema.definition {
            bail!(Aborted, "the table's definition has changed: open it again");
        }
        Ok(())
    }

    /// [`TableLog::commit`], for as long as the table is the one that was opened.
    pub async fn commit(
        &self,
        durability: Durability,
        mut decide: impl FnMut(&Manifest) -> Result<Option<Vec<Change>>> + Send,
    ) -> Result<bool> {
        self.log.commit(durability, |state| self.check(state).and_then(|()| decide(state))).await
    }
}
