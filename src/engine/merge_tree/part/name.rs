//! A part's name, such as `202501_1_5_2`.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, error};
use crate::storage::envelope::stored_as_text;

/// Names sort by partition, and then from the oldest rows to the newest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct PartName {
    pub partition_id: Arc<str>,
    pub min_block: u64,
    pub max_block: u64,
    /// The most merges that any of its rows has been through.
    pub level: u32,
    /// The block number of the latest mutation that it has been through, or 0.
    pub mutation: u64,
}

stored_as_text!(PartName);

impl PartName {
    /// Of a part that has just been inserted.
    pub fn of_block(partition_id: &Arc<str>, block: u64) -> Self {
        Self {
            partition_id: Arc::clone(partition_id),
            min_block: block,
            max_block: block,
            level: 0,
            mutation: 0,
        }
    }

    pub fn data_version(&self) -> u64 {
        if self.mutation > 0 { self.mutation } else { self.min_block }
    }

    /// The name of the merge of `sources`, which are in order.
    pub fn merged(sources: &[Self]) -> Option<Self> {
        let level = sources.iter().map(|source| source.level).max()? + 1;
        let mutation = sources.iter().map(|source| source.mutation).max()?;
        Some(Self { max_block: sources.last()?.max_block, level, mutation, ..sources.first()?.clone() })
    }
}

impl Display for PartName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}_{}_{}", self.partition_id, self.min_block, self.max_block, self.level)?;
        if self.mutation > 0 { write!(f, "_{}", self.mutation) } else { Ok(()) }
    }
}

impl FromStr for PartName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (id, min, max, level, mutation) = match text.split('_').collect::<Vec<_>>()[..] {
                [id, min, max, level] => (id, min, max, level, 0),
                [id, min, max, level, mutation] => (id, min, max, level, mutation.parse().ok()?),
                _ => return None,
            };
            let (min_block, max_block, level) = (min.parse().ok()?, max.parse().ok()?, level.parse().ok()?);
            Some(Self { partition_id: id.into(), min_block, max_block, level, mutation })
        };
        parse().ok_or_else(|| error!(Corrupt, "'{text}' is not a part's name"))
    }
}
