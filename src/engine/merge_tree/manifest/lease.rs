//! Leases, which keep a long write's objects from being collected and its inputs from being merged.

use std::collections::BTreeSet;
use std::time::Duration;

use super::state::Manifest;
use crate::engine::merge_tree::part::PartName;
use crate::storage::{Millis, UniqueId};

/// How long a write can go without a sign of life before its objects count as a crash's leftovers.
pub(crate) const ORPHAN_AGE: Duration = Duration::from_secs(6 * 3600);
/// How long it can do so and still keep others from its inputs.
pub(crate) const CLAIM_AGE: Duration = Duration::from_secs(60);

impl Manifest {
    /// Whether `write` may yet commit. If not, its objects may be gone, and those of no part are garbage.
    pub fn is_live(&self, write: UniqueId) -> bool {
        write.created >= self.horizon || self.leases.contains_key(&write)
    }

    pub fn has_lease(&self, write: UniqueId) -> bool {
        self.leases.contains_key(&write)
    }

    pub fn is_held_by_other(&self, own: UniqueId, now: Millis) -> bool {
        self.leases
            .iter()
            .any(|(write, lease)| *write != own && lease.is_exclusive && now.since(lease.renewed) < CLAIM_AGE)
    }

    /// The moves to other tables whose writers have gone silent, each with its destination.
    pub fn stalled_moves(&self, now: Millis) -> Vec<(UniqueId, UniqueId)> {
        self.leases
            .iter()
            .filter(|(_, lease)| now.since(lease.renewed) >= CLAIM_AGE)
            .filter_map(|(write, lease)| Some((*write, lease.moving_to?)))
            .collect()
    }

    /// Those that are still in the table.
    pub fn leased_parts(&self, write: UniqueId) -> Vec<PartName> {
        self.leases
            .get(&write)
            .iter()
            .flat_map(|lease| &lease.parts)
            .filter(|name| self.parts.contains(*name))
            .cloned()
            .collect()
    }

    /// The parts that writes other than `own` are working on.
    pub fn claimed(&self, own: Option<UniqueId>, now: Millis) -> BTreeSet<&PartName> {
        let others = self.leases.iter().filter(|(write, lease)| {
            Some(**write) != own && (now.since(lease.renewed) < CLAIM_AGE || lease.moving_to.is_some())
        });
        others.flat_map(|(_, lease)| &lease.parts).collect()
    }
}
