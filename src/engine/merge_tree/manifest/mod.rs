//! A table's state, and the edits that change it.

mod delivery;
mod history;
mod lease;
mod part_log;
mod salvage;
mod saved;
mod stored;

use std::sync::Arc;
use std::time::Duration;

use rpds::{QueueSync, RedBlackTreeMapSync, RedBlackTreeSetSync};

use self::part_log::EventType;
use super::part::{Part, PartData, PartName};
use super::skip_index::check_types;
use super::tier::check_policy;
use crate::environment::Environment;
use crate::error::{ErrorKind, Result, error};
use crate::schema::Definition;
use crate::storage::{
    Commit, CommitLog, DiskName, Durability, Feature, Location, Millis, ObjectId, State, UniqueId,
};
use history::{DoneMutation, SeenInsert};
use saved::SavedParts;

pub(crate) use delivery::{Deliveries, Delivery};
pub(crate) use lease::{CLAIM_AGE, Lease, ORPHAN_AGE};
pub(crate) use part_log::PartEvent;

#[derive(Clone, Debug, Default)]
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
    pub saved: Vec<Arc<SavedParts>>,
    inserts: QueueSync<SeenInsert>,
    pub mutations: QueueSync<DoneMutation>,
    /// Those besides the one that has the log.
    pub disks: RedBlackTreeMapSync<DiskName, Mount>,
    /// Folders that may exist and are not in use: those that are being made, and those that have been left.
    pub spare_folders: RedBlackTreeMapSync<UniqueId, (DiskName, Mount)>,
    /// When the marks of writers that have ended may go.
    mark_expiries: RedBlackTreeMapSync<String, Millis>,
    pub deliveries: Deliveries,
}

#[derive(Clone, Debug)]
pub(crate) struct Outdated {
    pub part: Part,
    pub removed: Millis,
}

/// A table's place on a disk.
#[derive(Clone, Debug)]
pub(crate) struct Mount {
    /// Names its folder. A disk of the same name elsewhere has no such folder.
    pub id: UniqueId,
    /// The disk's `disk(...)`, if it is in no configuration.
    pub declared: Option<String>,
}

/// An edit is a list of these, which take effect together.
#[derive(Clone, Debug)]
pub(crate) enum Change {
    Create(Arc<Definition>),
    Alter(Arc<Definition>),
    Drop,
    /// The part takes the next block number.
    Insert(Arc<PartData>),
    Mark {
        writer: String,
        sequence: u64,
        /// For how many seconds it is needed, if not for good.
        lifetime: Option<u64>,
    },
    Merge {
        sources: Vec<PartName>,

        /// `None` if no row is left.
        result: Option<Arc<PartData>>,
    },
    /// It takes the next block number, which joins the names of its parts.
    Mutate {
        commands: Vec<String>,
        /// Each with what replaces it, if any row is left.
        changed: Vec<(PartName, Option<Arc<PartData>>)>,
        untouched: Vec<PartName>,
    },
    /// The insert whose parts come next, and how many inserts to remember.
    Remember {
        identity: String,
        partitions: Vec<Arc<str>>,
        window: u64,
    },
    Remove(Vec<PartName>),
    /// The part is now this copy on another disk.
    Move(PartName, Arc<PartData>),
    /// Without a place, the table has left the disk.
    Mount(DiskName, Option<Mount>),
    /// A folder is about to be made. Without a place, it has been deleted for good.
    Spare(UniqueId, Option<(DiskName, Mount)>),
    /// Freezes the parts under a name, or without one detaches them.
    Save {
        name: Option<String>,
        parts: Vec<PartName>,
    },
    DropSaved {
        name: Option<String>,
        parts: Vec<PartName>,
    },
    Truncate,
    /// Takes or renews the write's lease.
    Lease {
        write: UniqueId,
        parts: Vec<PartName>,
        is_exclusive: bool,
        moving_to: Option<UniqueId>,
    },
    Release(UniqueId),
    /// Raises the horizon, and ends the leases that were last renewed before it.
    Horizon(Millis),
    /// The objects of these outdated parts have been deleted.
    Forget(Vec<ObjectId>),
    Deliver(Delivery),
}

impl State for Manifest {
    type Edit = Vec<Change>;
    const KIND: &str = "table";
    const REPAIR: &str = "SYSTEM REPAIR TABLE";
    const FEATURES: &[Feature] = &[delivery::FEATURE];

    fn apply(&mut self, edit: &Vec<Change>, commit: Commit) -> Result<()> {
        edit.iter().try_for_each(|change| self.change(change, commit.time))
    }

    fn size(&self) -> usize {
        self.parts.size()
            + self.outdated.size()
            + self.writers.size()
            + (self.part_log.len() + self.inserts.len()) / 8
            + self.saved.iter().map(|set| set.parts.len()).sum::<usize>()
    }

    fn features_of(edit: &Vec<Change>) -> Vec<Feature> {
        Vec::from_iter(
            edit.iter().any(|change| matches!(change, Change::Deliver(_))).then_some(delivery::FEATURE),
        )
    }

    fn counter(&self) -> Option<u64> {
        Some(self.last_block)
    }

    fn is_ahead_of(&self, limit: Millis) -> bool {
        self.horizon > limit || self.leases.values().any(|lease| lease.renewed > limit)
    }

    /// Writes that began before `now` stay unable to commit, since their objects may have been collected.
    fn rewind(&mut self, now: Millis) {
        self.horizon = self.horizon.min(now);
        let lease = |(write, lease): (&UniqueId, &Lease)| {
            (*write, Lease { renewed: lease.renewed.min(now), ..lease.clone() })
        };
        self.leases = self.leases.iter().map(lease).collect();
        let outdated = |(id, old): (&ObjectId, &Outdated)| {
            (*id, Outdated { removed: old.removed.min(now), ..old.clone() })
        };
        self.outdated = self.outdated.iter().map(outdated).collect();
        self.parts = self
            .parts
            .iter()
            .map(|part| Part { committed: part.committed.min(now), ..part.clone() })
            .collect();
    }

    fn lasting(&self, now: Millis) -> Self {
        Self {
            mutations: self.mutations.iter().map(|mutation| mutation.lasting(now)).collect(),
            ..self.clone()
        }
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
        let log = match TableLog::open(location.folder("log"), environment.clone()).await {
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                Box::pin(super::repair::torn_log(location, environment)).await.ok_or(error)?
            }
            log => log?,
        };
        if let (Some(new), None) = (new, &log.state().definition) {
            // A definition that cannot be opened must not be stored.
            new.check()?;
            check_types(new, None, environment)?;
            check_policy(new, None, environment)?;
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

    /// A state that only lists `parts`, for reading them.
    pub fn listing(parts: impl IntoIterator<Item = Part>) -> Self {
        Self { parts: parts.into_iter().collect(), ..Self::default() }
    }

    pub fn change(&mut self, change: &Change, now: Millis) -> Result<()> {
        match change {
            Change::Create(definition) => {
                (self.definition, self.horizon) = (Some(Arc::clone(definition)), now - ORPHAN_AGE)
            }
            Change::Alter(definition) => {
                if self
                    .definition
                    .replace(Arc::clone(definition))
                    .is_some_and(|old| !old.folds_like(definition))
                {
                    self.parts = self
                        .parts
                        .iter()
                        .map(|part| Part { data: part.data.folded(false), ..part.clone() })
                        .collect();
                    self.deliveries.unfold();
                }
            }
            Change::Drop => self.definition = None,
            Change::Insert(data) => {
                self.last_block += 1;
                self.add(
                    PartName::of_block(&data.partition.id, self.last_block),
                    data,
                    EventType::NewPart,
                    &[],
                    now,
                );
            }
            Change::Mark { writer, sequence, lifetime } => {
                self.writers.insert_mut(writer.clone(), *sequence);
                match lifetime {
                    Some(seconds) => {
                        self.mark_expiries.insert_mut(writer.clone(), now + Duration::from_secs(*seconds))
                    }
                    None => _ = self.mark_expiries.remove_mut(writer),
                }
            }
            Change::Deliver(step) => self.deliver(step, now)?,
            Change::Merge { sources, result } => {
                sources.iter().try_for_each(|source| self.remove(source, now))?;
                let name =
                    PartName::merged(sources).ok_or_else(|| error!(Corrupt, "a merge has no sources"))?;
                result
                    .iter()
                    .for_each(|result| self.add(name.clone(), result, EventType::MergeParts, sources, now));
            }
            Change::Mutate { commands, changed, untouched } => {
                self.last_block += 1;
                self.remember_mutation(commands, now);
                let mutation = self.last_block;
                for (name, result) in changed {
                    self.remove(name, now)?;
                    result.iter().for_each(|result| {
                        self.add(
                            PartName { mutation, ..name.clone() },
                            result,
                            EventType::MutatePart,
                            std::slice::from_ref(name),
                            now,
                        )
                    });
                }
                for name in untouched {
                    self.parts
                        .insert_mut(Part { name: PartName { mutation, ..name.clone() }, ..self.part(name)? });
                    self.parts.remove_mut(name);
                }
            }
            Change::Remember { identity, partitions, window } => {
                self.remember_insert(identity, partitions, *window)
            }
            Change::Remove(names) => {
                self.forget_inserts(names);
                names.iter().try_for_each(|name| self.remove(name, now))?
            }
            Change::Move(name, data) => {
                let moved = Part { data: Arc::clone(data), ..self.part(name)? };
                self.remove(name, now)?;
                self.record(PartEvent::added(
                    &Part { committed: now, ..moved.clone() },
                    EventType::MovePart,
                    &[],
                ));
                self.parts.insert_mut(moved);
            }
            Change::Mount(disk, Some(mount)) => {
                self.spare_folders.remove_mut(&mount.id);
                self.disks.insert_mut(disk.clone(), mount.clone());
            }
            Change::Mount(disk, None) => {
                if let Some(mount) = self.disks.get(disk).cloned() {
                    self.spare_folders.insert_mut(mount.id, (disk.clone(), mount));
                }
                self.disks.remove_mut(disk);
            }
            Change::Spare(id, Some(folder)) => self.spare_folders.insert_mut(*id, folder.clone()),
            Change::Spare(id, None) => _ = self.spare_folders.remove_mut(id),
            Change::Save { name, parts } => self.save(name, parts)?,
            Change::DropSaved { name, parts } => self.drop_saved(name, parts, now),
            Change::Truncate => {
                self.inserts = QueueSync::default();
                self.parts.clone().iter().try_for_each(|part| self.remove(&part.name, now))?
            }
            Change::Lease { write, parts, is_exclusive, moving_to } => self.leases.insert_mut(
                *write,
                Lease {
                    renewed: now,
                    parts: parts.clone(),
                    is_exclusive: *is_exclusive,
                    moving_to: *moving_to,
                },
            ),
            Change::Release(write) => _ = self.leases.remove_mut(write),
            Change::Horizon(horizon) => {
                self.horizon = self.horizon.max(*horizon);
                let live = self
                    .leases
                    .iter()
                    .filter(|(_, lease)| lease.renewed >= *horizon || lease.moving_to.is_some());
                self.leases = live.map(|(write, lease)| (*write, lease.clone())).collect();
                for (writer, _) in self.mark_expiries.clone().iter().filter(|(_, expiry)| *expiry < horizon) {
                    self.writers.remove_mut(writer);
                    self.mark_expiries.remove_mut(writer);
                }
                self.forget_refusals();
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

    fn add(
        &mut self,
        name: PartName,
        data: &Arc<PartData>,
        event: EventType,
        sources: &[PartName],
        now: Millis,
    ) {
        let part = Part { name, committed: now, data: Arc::clone(data) };
        self.record(PartEvent::added(&part, event, sources));
        self.parts.insert_mut(part);
    }

    fn part(&self, name: &PartName) -> Result<Part> {
        self.parts.get(name).cloned().ok_or_else(|| error!(Corrupt, "there is no part {name}"))
    }

    fn remove(&mut self, name: &PartName, now: Millis) -> Result<()> {
        let part = self.part(name)?;
        self.parts.remove_mut(name);
        self.outdated.insert_mut(part.data.revision(), Outdated { part, removed: now });
        Ok(())
    }

    /// Whether this very part, with these objects, is in the table.
    pub fn holds(&self, part: &Part) -> bool {
        self.parts.get(&part.name).is_some_and(|found| found.data.revision() == part.data.revision())
    }

    /// The parts in the table, the detached and frozen ones, and those on their way in.
    pub fn kept_parts(&self) -> impl Iterator<Item = &Part> {
        let expected = self.deliveries.expected.values().flat_map(|expected| &expected.parts);
        self.parts.iter().chain(self.saved.iter().flat_map(|set| &set.parts)).chain(expected)
    }

    /// The parts of each partition, from oldest to newest.
    pub fn partitions(&self) -> Vec<Vec<&Part>> {
        let parts: Vec<&Part> = self.parts.iter().collect();
        parts.chunk_by(|a, b| a.name.partition_id == b.name.partition_id).map(<[_]>::to_vec).collect()
    }
}
