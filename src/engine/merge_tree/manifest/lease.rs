//! Leases, which keep a long write's objects from being collected and its inputs from being merged.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Manifest;
use crate::engine::merge_tree::part::PartName;
use crate::storage::{Millis, UniqueId};

/// How long a write can go without a sign of life before its objects count as a crash's leftovers.
pub(crate) const ORPHAN_AGE: Duration = Duration::from_secs(6 * 3600);
/// How long it can do so and still keep others from its inputs.
pub(crate) const CLAIM_AGE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub(super) renewed: Millis,
    pub(super) parts: Vec<PartName>,
}

impl Manifest {
    /// Whether `write` may yet commit. If not, its objects may be gone, and those of no part are garbage.
    pub fn is_live(&self, write: UniqueId) -> bool {
        write.created >= self.horizon || self.leases.contains_key(&write)
    }

    pub fn has_lease(&self, write: UniqueId) -> bool {
        self.leases.contains_key(&write)
    }

    /// The parts that writes other than `own` are working on.
    pub fn claimed(&self, own: Option<UniqueId>, now: Millis) -> HashSet<&PartName> {
        let others = self
            .leases
            .iter()
            .filter(|(write, lease)| Some(**write) != own && now.since(lease.renewed) < CLAIM_AGE);
        others.flat_map(|(_, lease)| &lease.parts).collect()
    }
}
