//! What a log needs to know of the state that it keeps.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::storage::id::Millis;

/// Where and when an edit joined the log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit {
    pub number: u64,
    pub time: Millis,
}

/// Something that not every release knows. A log that has used one is of version 2 from then on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Feature {
    pub name: &'static str,
    /// Whether even reading needs it.
    pub binds_readers: bool,
}

/// Each commit clones the state, so its collections should be persistent ones.
pub(crate) trait State: Clone + Default + Serialize + DeserializeOwned + Send + Sync {
    /// The default changes nothing.
    type Edit: Default + Serialize + DeserializeOwned + Send + Sync;
    const KIND: &str;
    /// The statement that repairs its log.
    const REPAIR: &str;
    /// Whether its log opens when it is damaged, so that the statement can be run. Each read fails instead.
    const OPENS_DAMAGED: bool = false;
    /// All that this release knows.
    const FEATURES: &[Feature] = &[];

    fn apply(&mut self, edit: &Self::Edit, commit: Commit) -> Result<()>;

    /// Roughly the entries in a checkpoint. A quarter as many edits pass between two checkpoints, which
    /// keeps the average cost of a commit constant, and is reached even while each edit adds an entry.
    fn size(&self) -> usize;

    fn features_of(_edit: &Self::Edit) -> Vec<Feature> {
        vec![]
    }

    /// Whether a user can tell that `edit` was made. One that only takes or gives up a lease has none.
    fn has_effect(_edit: &Self::Edit) -> bool {
        true
    }

    /// What the numbers that edits give out go on from.
    fn counter(&self) -> Option<u64> {
        None
    }

    /// Whether a time after `limit` in it holds writers up. Each commit asks.
    fn is_ahead_of(&self, limit: Millis) -> bool;

    /// Brings back to `now` the later times that a wrong clock has left in it.
    fn rewind(&mut self, now: Millis);

    /// How long its earlier versions must stay readable.
    fn retention(&self) -> Duration {
        Duration::ZERO
    }

    /// What a checkpoint keeps of it.
    fn lasting(&self, _now: Millis) -> Self {
        self.clone()
    }
}
