//! Writes a list of masked rows.

use std::sync::Arc;

use super::lifecycle::Write;
use crate::engine::merge_tree::part::{Mask, PartData, RowSet};
use crate::error::Result;
use crate::storage::{Evictable, envelope};

impl Mask {
    /// `deleted` has the rows of the mask of `old`.
    pub async fn write(write: &Write, old: &PartData, deleted: Arc<RowSet>) -> Result<Self> {
        let mask = Self {
            object: write.new_object(),
            rows: deleted.len(),
            since: old.masked_since(),
            deleted: Evictable::new(
                Arc::clone(&deleted),
                deleted.bytes(),
                &write.table.environment.budget.metadata,
            ),
        };
        write.put(mask.file(), envelope::seal(Self::KIND, &deleted)?).await.map(|()| mask)
    }
}
