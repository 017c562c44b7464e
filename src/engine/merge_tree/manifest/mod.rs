//! A table's state, and the edits that change it.

mod lease;
mod part_log;

use std::sync::Arc;

pub(crate) use lease::{CLAIM_AGE, Lease, ORPHAN_AGE};
pub(crate) use part_log::PartEvent;
use rpds::{QueueSync, RedBlackTreeMapSync, RedBlackTreeSetSync};
use serde::{Deserialize, Serialize};

use super::part::{Part, PartData, PartName};
use crate::environment::Environment;
use crate::error::{Result, error};
use crate::schema::Definition;
use crate::storage::{Commit, CommitLog, Durability, Location, Millis, ObjectId, State, UniqueId};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// `None` before the table is created, and after it is dropped.
    pub definition: Option<Arc<Definition>>,
    pub parts: RedBlackTreeSetSync<Part>,
    /// Parts that are no longer in the table and whose objects are not yet deleted.
    pub outdated: RedBlackTreeMapSync<ObjectId, Outdated>,
    last_block: u64,
    /// Each writer's highest sequence number.
    pub writers: RedBlackTreeMapSync<String, u64>,
    leases: RedBlackTreeMapSync<UniqueId, Lease>,
    /// A write that began before this, and holds no lease, can never commit.
    pub horizon: Millis,
    pub part_log: QueueSync<PartEvent>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outdated {
    pub part: Part,
    pub removed: Millis,
}

/// An edit is a list of these, which take effect together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    Create(Arc<Definition>),
    Alter(Arc<Definition>),
    Drop,
    /// The part takes the next block number.
    Insert(Arc<PartData>),
    Mark {
        writer: String,
        sequence: u64,
    },
    Merge {
        sources: Vec<PartName>,
        result: Arc<PartData>,
    },
    Truncate,
    /// Takes or renews the write's lease.
    Lease {
        write: UniqueId,
        parts: Vec<PartName>,
    },
    Release(UniqueId),
    /// Raises the horizon, and ends the leases that were last renewed before it.
    Horizon(Millis),
    /// The objects of these outdated parts have been deleted.
    Forget(Vec<ObjectId>),
}

impl State for Manifest {
    type Edit = Vec<Change>;
    const KIND: &str = "table";

    fn apply(&mut self, edit: &Vec<Change>, commit: Commit) -> Result<()> {
        edit.iter().try_for_each(|change| self.change(change, commit.time))
    }

    fn size(&self) -> usize {
        self.parts.size() + self.outdated.size() + self.writers.size() + self.part_log.len() / 8
    }
}

pub(crate) type TableLog = CommitLog<Manifest>;

impl Manifest {
    /// The log of the table at `location`, which is created as `new` unless it exists.
    pub async fn open_log(
        location: &Location,
        environment: &Environment,
        new: Option<&Definition>,
    ) -> Result<Arc<TableLog>> {
        let log = TableLog::open(location.folder("log"), environment.clone()).await?;
        if let (Some(new), None) = (new, &log.state().definition) {
            // A definition that cannot be opened must not be stored.
            new.check()?;
            let create = |state: &Self| {
                Ok(state.definition.is_none().then(|| vec![Change::Create(Arc::new(new.clone()))]))
            };
            log.commit(Durability::Synced, create).await?;
        }
        Ok(Arc::new(log))
    }

    pub fn current_definition(&self) -> Result<Arc<Definition>> {
        self.definition.clone().ok_or_else(|| {
            error!(NotFound, "there is no such table, or it has been dropped").named("UNKNOWN_TABLE")
        })
    }

    fn change(&mut self, change: &Change, now: Millis) -> Result<()> {
        match change {
            Change::Create(definition) => {
                (self.definition, self.horizon) = (Some(Arc::clone(definition)), now - ORPHAN_AGE)
            }
            Change::Alter(definition) => self.definition = Some(Arc::clone(definition)),
            Change::Drop => self.definition = None,
            Change::Insert(data) => {
                self.last_block += 1;
                let (partition_id, block) = (Arc::clone(&data.partition.id), self.last_block);
                self.add(
                    PartName { partition_id, min_block: block, max_block: block, level: 0 },
                    data,
                    &[],
                    now,
                );
            }
            Change::Mark { writer, sequence } => self.writers.insert_mut(writer.clone(), *sequence),
            Change::Merge { sources, result } => {
                sources.iter().try_for_each(|source| self.remove(source, now))?;
                let name =
                    PartName::merged(sources).ok_or_else(|| error!(Corrupt, "a merge has no sources"))?;
                self.add(name, result, sources, now);
            }
            Change::Truncate => {
                self.parts.clone().iter().try_for_each(|part| self.remove(&part.name, now))?
            }
            Change::Lease { write, parts } => {
                self.leases.insert_mut(*write, Lease { renewed: now, parts: parts.clone() })
            }
            Change::Release(write) => _ = self.leases.remove_mut(write),
            Change::Horizon(horizon) => {
                self.horizon = self.horizon.max(*horizon);
                let live = self.leases.iter().filter(|(_, lease)| lease.renewed >= *horizon);
                self.leases = live.map(|(write, lease)| (*write, lease.clone())).collect();
            }
            Change::Forget(objects) => {
                for object in objects {
                    if let Some(Outdated { part, .. }) = self.outdated.get(object).cloned() {
                        self.outdated.remove_mut(object);
                        self.record(PartEvent::removed(&part, now));
                    }
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, name: PartName, data: &Arc<PartData>, sources: &[PartName], now: Millis) {
        let part = Part { name, committed: now, data: Arc::clone(data) };
        self.record(PartEvent::added(&part, sources));
        self.parts.insert_mut(part);
    }

    fn remove(&mut self, name: &PartName, now: Millis) -> Result<()> {
        let part = self
            .parts
            .get(name)
            .cloned()
            .ok_or_else(|| error!(Corrupt, "there is no part {name} to remove"))?;
        self.parts.remove_mut(name);
        self.outdated.insert_mut(part.data.object, Outdated { part, removed: now });
        Ok(())
    }

    /// Whether this very part, with these objects, is in the table.
    pub fn holds(&self, part: &Part) -> bool {
        self.parts.get(&part.name).is_some_and(|found| found.data.object == part.data.object)
    }

    /// The parts of each partition, from oldest to newest.
    pub fn partitions(&self) -> Vec<Vec<&Part>> {
        let parts: Vec<&Part> = self.parts.iter().collect();
        parts.chunk_by(|a, b| a.name.partition_id == b.name.partition_id).map(<[_]>::to_vec).collect()
    }
}
