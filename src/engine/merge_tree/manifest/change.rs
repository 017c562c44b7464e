//! The changes that an edit is made of.

use std::sync::Arc;

use super::state::Mount;
use crate::engine::merge_tree::part::{Mask, PartData, PartName, RowSet};
use crate::schema::Definition;
use crate::storage::{DiskName, Millis, ObjectId, UniqueId};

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
    /// The insert whose parts come next, and how many inserts to remember. A part that has only the rows of
    /// other inserts has an empty partition here.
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
    /// Masks rows whose unique keys others have taken. Work that is under way on the part goes on, and catches up.
    Supersede {
        part: PartName,
        rows: Masked,
        /// Names the files that the part no longer needs, among the outdated.
        leftovers: ObjectId,
    },
}

#[derive(Clone, Debug)]
pub(crate) enum Masked {
    /// They are live so far.
    More(Arc<RowSet>),
    /// With those that were masked before.
    All(Mask),
}

#[derive(Clone, Debug)]
pub(crate) enum Delivery {
    Expect {
        write: UniqueId,
        source: UniqueId,
        insert: UniqueId,
        parts: Vec<Arc<PartData>>,
    },
    Arrive(UniqueId),
    Abandon(UniqueId),
    Send {
        insert: UniqueId,
        targets: Vec<UniqueId>,
    },
    Refuse(UniqueId),
    /// Every target has the rows of these inserts.
    Done(Vec<UniqueId>),
}
