//! What a table's state holds.

use std::sync::Arc;

use rpds::{QueueSync, RedBlackTreeMapSync, RedBlackTreeSetSync};

use super::part_log::{EventType, KEPT_EVENTS, PartEvent};
use crate::engine::merge_tree::part::{Part, PartData, PartName};
use crate::error::{Result, error};
use crate::schema::Definition;
use crate::storage::{CommitLog, DiskName, Millis, ObjectId, UniqueId};

#[derive(Clone, Debug, Default)]
pub(crate) struct Manifest {
    /// `None` before the table is created, and after it is dropped.
    pub definition: Option<Arc<Definition>>,
    pub parts: RedBlackTreeSetSync<Part>,
    /// Parts that are no longer in the table and whose objects are not yet deleted.
    pub outdated: RedBlackTreeMapSync<ObjectId, Outdated>,
    pub last_block: u64,
    /// Each writer's highest sequence number.
    pub writers: RedBlackTreeMapSync<String, u64>,
    pub(super) leases: RedBlackTreeMapSync<UniqueId, Lease>,
    /// A write that began before this, and holds no lease, can never commit.
    pub horizon: Millis,
    pub part_log: QueueSync<PartEvent>,
    pub saved: Vec<Arc<SavedParts>>,
    pub(super) inserts: QueueSync<SeenInsert>,
    pub mutations: QueueSync<DoneMutation>,
    /// Those besides the one that has the log.
    pub disks: RedBlackTreeMapSync<DiskName, Mount>,
    /// Folders that may exist and are not in use: those that are being made, and those that have been left.
    pub spare_folders: RedBlackTreeMapSync<UniqueId, (DiskName, Mount)>,
    /// When the marks of writers that have ended may go.
    pub(super) mark_expiries: RedBlackTreeMapSync<String, Millis>,
    pub deliveries: Deliveries,
}

pub(crate) type TableLog = CommitLog<Manifest>;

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

#[derive(Clone, Debug)]
pub(crate) struct Lease {
    pub(super) renewed: Millis,
    pub(super) parts: Vec<PartName>,
    /// Whether it also turns away inserts, so that an `ALTER` can catch up with them.
    pub(super) is_exclusive: bool,
    /// The table that is taking the parts. Such a lease lasts until that table has said whether it did.
    pub(super) moving_to: Option<UniqueId>,
}

/// The parts that one statement has detached or frozen.
#[derive(Clone, Debug)]
pub(crate) struct SavedParts {
    /// Of a `FREEZE`. Detached parts have none.
    pub name: Option<String>,
    /// What the parts were read with when they were put here.
    pub definition: Arc<Definition>,
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug)]
pub(super) struct SeenInsert {
    pub identity: String,
    /// The partition and block number of each of its parts.
    pub blocks: Vec<(Arc<str>, u64)>,
}

#[derive(Clone, Debug)]
pub(crate) struct DoneMutation {
    pub block: u64,
    pub time: Millis,
    pub commands: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Deliveries {
    /// In a target, by the write that made the parts.
    pub expected: RedBlackTreeMapSync<UniqueId, Expected>,
    /// In a source: the inserts that are committed, each with the tables that may not have its rows yet.
    pub sent: RedBlackTreeMapSync<UniqueId, Vec<UniqueId>>,
    /// In a source: the inserts that a target has given up on, and that must not commit.
    pub refused: RedBlackTreeSetSync<UniqueId>,
}

/// Parts that join the table if `insert` commits in the table `source`.
#[derive(Clone, Debug)]
pub(crate) struct Expected {
    pub source: UniqueId,
    pub insert: UniqueId,
    pub since: Millis,
    pub parts: Vec<Part>,
}

impl Manifest {
    pub fn current_definition(&self) -> Result<Arc<Definition>> {
        self.definition.clone().ok_or_else(|| {
            error!(NotFound, "there is no such table, or it has been dropped").named("UNKNOWN_TABLE")
        })
    }

    /// A state that only lists `parts`, for reading them.
    pub fn listing(parts: impl IntoIterator<Item = Part>) -> Self {
        Self { parts: parts.into_iter().collect(), ..Self::default() }
    }

    /// A state that only keeps `parts` from being collected. They can have the same names.
    pub fn holding<'a>(parts: impl Iterator<Item = &'a Part>) -> Self {
        let numbered = |(part, block): (&Part, u64)| Part {
            name: PartName::of_block(&part.name.partition_id, block),
            ..part.clone()
        };
        Self::listing(parts.zip(0..).map(numbered))
    }

    /// The part takes the next block number.
    pub(super) fn insert(&mut self, data: &Arc<PartData>, now: Millis) {
        self.last_block += 1;
        self.add(PartName::of_block(&data.partition.id, self.last_block), data, EventType::NewPart, &[], now);
    }

    pub(super) fn add(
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

    pub(super) fn part(&self, name: &PartName) -> Result<Part> {
        self.parts.get(name).cloned().ok_or_else(|| error!(Corrupt, "there is no part {name}"))
    }

    pub(super) fn remove(&mut self, name: &PartName, now: Millis) -> Result<()> {
        let mut part = self.part(name)?;
        self.parts.remove_mut(name);
        debug_assert!(!self.holds(&part), "an outdated part is not in the table");
        // Only its files matter now, and checkpoints would go on carrying its rows.
        if part.data.superseded.is_some() {
            Arc::make_mut(&mut part.data).superseded = None;
        }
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

    /// Whether `run` are parts of one partition, from oldest to newest, with no other between them.
    pub fn are_neighbours(&self, run: &[&Part]) -> bool {
        let Some(first) = run.first() else { return false };
        let following = self.parts.iter().skip_while(|part| part != first).take(run.len());
        following.eq(run.iter().copied())
            && run.iter().all(|part| part.name.partition_id == first.name.partition_id)
    }

    /// The parts of each partition, from oldest to newest.
    pub fn partitions(&self) -> Vec<Vec<&Part>> {
        let parts: Vec<&Part> = self.parts.iter().collect();
        parts.chunk_by(|a, b| a.name.partition_id == b.name.partition_id).map(<[_]>::to_vec).collect()
    }

    pub(super) fn record(&mut self, event: PartEvent) {
        self.part_log.enqueue_mut(event);
        if self.part_log.len() > KEPT_EVENTS {
            self.part_log.dequeue_mut();
        }
    }
}
