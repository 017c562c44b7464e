//! The tables that this process has open.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::home::Home;
use crate::engine::AnyTable;
use crate::engine::buffer::Buffer;
use crate::engine::provider::Latest;
use crate::schema::Definition;
use crate::storage::UniqueId;

#[derive(Clone, Debug)]
pub(super) struct Open {
    /// Every engine keeps its definition in a log, whether or not it keeps parts.
    pub home: Arc<Home>,
    pub definition: Arc<Definition>,
    pub table: AnyTable,
    /// Gathers asynchronous inserts.
    pub gatherer: Option<Arc<Buffer>>,
}

impl Open {
    pub fn buffers(&self) -> impl Iterator<Item = &Arc<Buffer>> {
        let own = if let AnyTable::Buffer(buffer) = &self.table { Some(buffer) } else { None };
        self.gatherer.iter().chain(own)
    }
}

type Slot = Arc<tokio::sync::Mutex<Option<Open>>>;

#[derive(Debug, Default)]
pub(super) struct OpenTables {
    slots: Mutex<BTreeMap<UniqueId, Slot>>,
    /// The tables and their gatherers again, for those who cannot wait while a slot waits for the store.
    latest: Mutex<BTreeMap<UniqueId, Vec<Weak<Latest>>>>,
}

impl OpenTables {
    pub fn slot(&self, id: UniqueId) -> Slot {
        Arc::clone(self.slots.lock().entry(id).or_default())
    }

    /// Follows each change to the slot `id`.
    pub fn note(&self, id: UniqueId, open: &Open) {
        let tables = [open.table.latest()]
            .into_iter()
            .chain(open.gatherer.iter().map(|gatherer| &gatherer.live.latest));
        let mut latest = self.latest.lock();
        latest.retain(|_, tables| tables.iter().any(|table| table.strong_count() > 0));
        latest.insert(id, tables.map(Arc::downgrade).collect());
    }

    pub fn latest(&self) -> Vec<Arc<Latest>> {
        self.latest.lock().values().flatten().filter_map(Weak::upgrade).collect()
    }

    pub async fn list(&self, is_wanted: impl Fn(UniqueId) -> bool) -> Vec<(UniqueId, Open)> {
        let slots: Vec<_> = self
            .slots
            .lock()
            .iter()
            .filter(|(id, _)| is_wanted(**id))
            .map(|(id, slot)| (*id, Arc::clone(slot)))
            .collect();
        let mut open = vec![];
        for (id, slot) in slots {
            open.extend(slot.lock().await.clone().map(|table| (id, table)));
        }
        open
    }

    /// Ends their background work. A Buffer should have been closed.
    pub async fn forget(&self, is_unwanted: impl Fn(UniqueId) -> bool) {
        for (id, open) in self.list(is_unwanted).await {
            self.slots.lock().remove(&id);
            self.latest.lock().remove(&id);
            if let Some(parts) = open.table.parts() {
                parts.end_background().await;
            }
        }
    }

    /// Lets go of the tables that other processes have dropped.
    pub fn prune(&self) {
        let is_dropped = |open: &Open| open.home.log.state().definition.is_none();
        self.slots
            .lock()
            .retain(|_, slot| !slot.try_lock().is_ok_and(|open| open.as_ref().is_some_and(is_dropped)));
    }
}
