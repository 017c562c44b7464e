//! The names of a log's objects.

use crate::storage::Millis;

/// Names the oldest checkpoint that is kept, for those who cannot list the log.
pub(super) const START: &str = "start";

/// Holds the number of a recent checkpoint, so that a long log can be opened without listing all of it. It is only a hint.
pub(super) const RECENT: &str = "recent";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Object {
    Edit(u64),
    Checkpoint(u64, Millis),
    Boundary(u64),
    /// What a crash left of an unfinished put.
    Leftover(u64),
}

impl Object {
    pub fn name(self) -> String {
        match self {
            Self::Edit(number) => format!("{number:020}.edit"),
            Self::Checkpoint(number, written) => format!("{number:020}.{}.checkpoint", written.0),
            Self::Boundary(number) => format!("{number:020}.boundary"),
            Self::Leftover(number) => format!("{number:020}.tmp"),
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (number, rest) = name.split_once('.')?;
        let number = number.parse().ok()?;
        match rest {
            "edit" => Some(Self::Edit(number)),
            "boundary" => Some(Self::Boundary(number)),
            _ if rest.ends_with("tmp") => Some(Self::Leftover(number)),
            _ => Some(Self::Checkpoint(number, Millis(rest.strip_suffix(".checkpoint")?.parse().ok()?))),
        }
    }

    pub fn is_checkpoint(self) -> bool {
        matches!(self, Self::Checkpoint(..))
    }

    /// The second copy of a checkpoint.
    pub fn twin(self) -> Self {
        match self {
            Self::Checkpoint(number, written) => Self::Checkpoint(number, Millis(written.0 + 1)),
            other => other,
        }
    }

    /// The edit whose commit this object proves.
    pub fn proves(self) -> u64 {
        match self {
            Self::Edit(number) | Self::Checkpoint(number, _) | Self::Boundary(number) => number,
            Self::Leftover(_) => 0,
        }
    }

    pub fn is_behind(self, boundary: u64) -> bool {
        match self {
            Self::Edit(number) | Self::Leftover(number) => number <= boundary,
            Self::Checkpoint(number, _) | Self::Boundary(number) => number < boundary,
        }
    }
}
