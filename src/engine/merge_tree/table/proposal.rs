//! An insert that waits for a commit which it can share with others.

use std::fmt;

use tokio::sync::oneshot;

use crate::engine::insert::Receipt;
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::error::Result;
use crate::storage::Durability;

/// `None` if the insert was left out of the commit.
pub(crate) type Verdict = Option<Result<Receipt>>;

type Decide = dyn Fn(&Manifest) -> Option<(Vec<Change>, Receipt)> + Send + Sync;

pub(crate) struct Proposal {
    /// What it would change in a state. `None` if nothing, or if it is refused.
    pub decide: Box<Decide>,
    pub durability: Durability,
    pub verdict: oneshot::Sender<Verdict>,
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Proposal")
    }
}
