//! Writes the rows that `DELETE FROM` has removed.

use std::sync::Arc;

use tokio::sync::OnceCell;

use super::lifecycle::Write;
use crate::engine::merge_tree::part::{Mask, PartData, RowSet};
use crate::error::Result;
use crate::storage::envelope;

impl Mask {
    /// `deleted` has the rows of the mask of `old`.
    pub async fn write(write: &Write, old: &PartData, deleted: Arc<RowSet>) -> Result<Self> {
        let mask = Self {
            object: write.new_object(),
            rows: deleted.len(),
            since: old.mask.as_ref().map(Self::since),
            deleted: OnceCell::new_with(Some(Arc::clone(&deleted))),
        };
        write.put(mask.file(), envelope::seal(Self::KIND, &deleted)?).await.map(|()| mask)
    }
}
