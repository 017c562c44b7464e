//! `CHECK TABLE`.

use futures::future::BoxFuture;
use futures::{StreamExt, stream};

use super::alter::Selection;
use super::part::Part;
use super::table::Table;
use crate::error::{Error, Result};
use crate::tasks::cores;

/// What [`MergeTree::check`](super::MergeTree::check) found in one part.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PartCheck {
    /// The part's [name](super::PartInfo::name).
    pub name: String,
    /// Its first fault, which names the file. `None` if it is whole.
    pub fault: Option<Error>,
}

impl Table {
    /// It fails only if the log itself cannot be read.
    pub fn check_parts<'a>(&'a self, selection: &'a Selection) -> BoxFuture<'a, Result<Vec<PartCheck>>> {
        Box::pin(async move {
            self.log.check().await?;
            let snapshot = self.snapshot_within(std::time::Duration::ZERO).await?;
            let check = |part: Part| async move {
                PartCheck { name: part.name.to_string(), fault: self.fault_in(&part).await }
            };
            Ok(stream::iter(selection.of(&snapshot.parts)?).map(check).buffered(4 * cores()).collect().await)
        })
    }
}
