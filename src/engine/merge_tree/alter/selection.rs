//! Which parts a statement is about.

use crate::engine::merge_tree::part::Part;
use crate::error::{Result, error};

#[derive(Clone, Debug)]
pub(crate) enum Selection {
    All,
    Partition(String),
    Part(String),
}

impl Selection {
    pub(super) fn has(&self, part: &Part) -> bool {
        match self {
            Self::All => true,
            Self::Partition(id) => **id == *part.name.partition_id,
            Self::Part(name) => *name == part.name.to_string(),
        }
    }

    /// A partition may be empty, but a part must exist.
    pub fn of<'a>(&self, parts: impl IntoIterator<Item = &'a Part>) -> Result<Vec<Part>> {
        match (self, parts.into_iter().filter(|part| self.has(part)).cloned().collect::<Vec<_>>()) {
            (Self::Part(name), parts) if parts.is_empty() => {
                Err(error!(NotFound, "there is no part {name} there").named("NO_SUCH_DATA_PART"))
            }
            (_, parts) => Ok(parts),
        }
    }
}
