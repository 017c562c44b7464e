//! The rows of a part that are no longer in its table.

use std::sync::Arc;

use super::row_set::RowSet;
use crate::storage::{Evictable, Millis, ObjectId};

/// Rows that are listed in an object of their own.
#[derive(Clone, Debug)]
pub(crate) struct Mask {
    pub object: ObjectId,
    pub rows: u64,
    /// When its first rows were deleted, if that was before it was written.
    pub since: Option<Millis>,
    pub deleted: Evictable<RowSet>,
}

impl Mask {
    pub const KIND: &str = "mask";

    pub fn since(&self) -> Millis {
        self.since.unwrap_or(self.object.write.created)
    }

    pub fn file(&self) -> String {
        format!("{}.mask", self.object)
    }
}

/// Rows whose unique keys other rows have taken. They are listed in the log, so that an upsert writes no mask.
#[derive(Clone, Debug)]
pub(crate) struct Superseded {
    pub rows: Arc<RowSet>,
    pub since: Millis,
    pub(super) with_mask: Evictable<RowSet>,
}

/// The rows that the mutation which wrote a part has updated or left out, by their places in the part before.
#[derive(Clone, Debug)]
pub(crate) struct Touched {
    /// The object of that part.
    pub of: ObjectId,
    pub rows: Mask,
}
