//! The stored forms of a table's state and of its edits. See [`stored_as`].

use std::sync::Arc;

use rpds::{QueueSync, RedBlackTreeMapSync, RedBlackTreeSetSync};
use serde::{Deserialize, Serialize};

use super::PartEvent;
use super::change::{Change, Delivery, Masked};
use super::part_log::EventType;
use super::state::{
    Deliveries, DoneMutation, Expected, Lease, Manifest, Mount, Outdated, SavedParts, SeenInsert,
};
use crate::engine::merge_tree::part::{Mask, Part, PartData, PartName, RowSet};
use crate::schema::Definition;
use crate::storage::envelope::stored_as;
use crate::storage::{DiskName, Millis, ObjectId, UniqueId};

stored_as! {
    Manifest => StoredManifest,
    Change => StoredChange,
    Masked => StoredMasked,
    Outdated => StoredOutdated,
    Mount => StoredMount,
    Lease => StoredLease,
    SavedParts => StoredSavedParts,
    SeenInsert => StoredSeenInsert,
    DoneMutation => StoredDoneMutation,
    PartEvent => StoredPartEvent,
    EventType => StoredEventType,
    Deliveries => StoredDeliveries,
    Expected => StoredExpected,
    Delivery => StoredDelivery,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Manifest")]
struct StoredManifest {
    definition: Option<Arc<Definition>>,
    parts: RedBlackTreeSetSync<Part>,
    outdated: RedBlackTreeMapSync<ObjectId, Outdated>,
    last_block: u64,
    writers: RedBlackTreeMapSync<String, u64>,
    leases: RedBlackTreeMapSync<UniqueId, Lease>,
    horizon: Millis,
    part_log: QueueSync<PartEvent>,
    #[serde(default, rename = "shelves")]
    saved: Vec<Arc<SavedParts>>,
    #[serde(default)]
    inserts: QueueSync<SeenInsert>,
    #[serde(default)]
    mutations: QueueSync<DoneMutation>,
    #[serde(default)]
    disks: RedBlackTreeMapSync<DiskName, Mount>,
    #[serde(default)]
    spare_folders: RedBlackTreeMapSync<UniqueId, (DiskName, Mount)>,
    #[serde(default, skip_serializing_if = "RedBlackTreeMapSync::is_empty")]
    mark_expiries: RedBlackTreeMapSync<String, Millis>,
    #[serde(default, skip_serializing_if = "Deliveries::is_empty")]
    deliveries: Deliveries,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Change")]
enum StoredChange {
    Create(Arc<Definition>),
    Alter(Arc<Definition>),
    Drop,
    Insert(Arc<PartData>),
    Mark {
        writer: String,
        sequence: u64,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        lifetime: Option<u64>,
    },
    Merge {
        sources: Vec<PartName>,
        result: Option<Arc<PartData>>,
    },
    Mutate {
        commands: Vec<String>,
        changed: Vec<(PartName, Option<Arc<PartData>>)>,
        untouched: Vec<PartName>,
    },
    Remember {
        identity: String,
        partitions: Vec<Arc<str>>,
        window: u64,
    },
    Remove(Vec<PartName>),
    Move(PartName, Arc<PartData>),
    Mount(DiskName, Option<Mount>),
    Spare(UniqueId, Option<(DiskName, Mount)>),
    #[serde(rename = "Shelve")]
    Save {
        name: Option<String>,
        parts: Vec<PartName>,
    },
    #[serde(rename = "Unshelve")]
    DropSaved {
        name: Option<String>,
        parts: Vec<PartName>,
    },
    Truncate,
    Lease {
        write: UniqueId,
        parts: Vec<PartName>,
        #[serde(default)]
        is_exclusive: bool,
        #[serde(default)]
        moving_to: Option<UniqueId>,
    },
    Release(UniqueId),
    Horizon(Millis),
    Forget(Vec<ObjectId>),
    Deliver(Delivery),
    Supersede {
        part: PartName,
        rows: Masked,
        leftovers: ObjectId,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Masked")]
enum StoredMasked {
    More(Arc<RowSet>),
    All(Mask),
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Outdated")]
struct StoredOutdated {
    part: Part,
    removed: Millis,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Mount")]
struct StoredMount {
    id: UniqueId,
    declared: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Lease")]
struct StoredLease {
    renewed: Millis,
    parts: Vec<PartName>,
    #[serde(default)]
    is_exclusive: bool,
    #[serde(default)]
    moving_to: Option<UniqueId>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "SavedParts")]
struct StoredSavedParts {
    name: Option<String>,
    definition: Arc<Definition>,
    parts: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "SeenInsert")]
struct StoredSeenInsert {
    identity: String,
    blocks: Vec<(Arc<str>, u64)>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "DoneMutation")]
struct StoredDoneMutation {
    block: u64,
    time: Millis,
    commands: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "PartEvent")]
struct StoredPartEvent {
    event_type: EventType,
    time: Millis,
    duration_ms: u64,
    part: PartName,
    is_wide: bool,
    #[serde(default)]
    disk: DiskName,
    rows: u64,
    bytes_on_disk: u64,
    merged_from: Vec<PartName>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "EventType")]
enum StoredEventType {
    NewPart,
    MergeParts,
    RemovePart,
    MutatePart,
    MovePart,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Deliveries")]
struct StoredDeliveries {
    expected: RedBlackTreeMapSync<UniqueId, Expected>,
    sent: RedBlackTreeMapSync<UniqueId, Vec<UniqueId>>,
    refused: RedBlackTreeSetSync<UniqueId>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Expected")]
struct StoredExpected {
    source: UniqueId,
    insert: UniqueId,
    since: Millis,
    parts: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Delivery")]
enum StoredDelivery {
    Expect { write: UniqueId, source: UniqueId, insert: UniqueId, parts: Vec<Arc<PartData>> },
    Arrive(UniqueId),
    Abandon(UniqueId),
    Send { insert: UniqueId, targets: Vec<UniqueId> },
    Refuse(UniqueId),
    Done(Vec<UniqueId>),
}
