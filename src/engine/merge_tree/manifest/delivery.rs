//! What a table's state holds of the rows that materialized views send from one table to another.
//!
//! See [`delivery`](crate::engine::merge_tree::delivery) for the steps.

use std::sync::Arc;

use super::change::Delivery;
use super::state::{Deliveries, Expected, Manifest, Outdated};
use crate::engine::merge_tree::part::{Part, PartData, PartName};
use crate::storage::{Feature, Millis, UniqueId};

pub(super) const FEATURE: Feature = Feature { name: "deliveries", binds_readers: true };

impl Deliveries {
    pub(super) fn is_empty(&self) -> bool {
        self.expected.is_empty() && self.sent.is_empty() && self.refused.is_empty()
    }

    /// For a change of the engine's rule.
    pub(super) fn unfold(&mut self) {
        for (write, expected) in &self.expected.clone() {
            let parts =
                expected.parts.iter().map(|part| Part { data: part.data.folded(false), ..part.clone() });
            self.expected.insert_mut(*write, Expected { parts: parts.collect(), ..*expected });
        }
    }

    pub(super) fn take(&mut self, write: &UniqueId) -> Vec<Part> {
        let parts = self.expected.get(write).map(|expected| expected.parts.clone());
        self.expected.remove_mut(write);
        parts.unwrap_or_default()
    }
}

impl Manifest {
    pub(super) fn deliver(&mut self, step: &Delivery, now: Millis) {
        let all = &mut self.deliveries;
        match step {
            Delivery::Expect { write, source, insert, parts } => {
                let unnumbered = |data: &Arc<PartData>| Part {
                    name: PartName::of_block(&data.partition.id, 0),
                    committed: now,
                    data: Arc::clone(data),
                };
                let parts = parts.iter().map(unnumbered).collect();
                all.expected
                    .insert_mut(*write, Expected { source: *source, insert: *insert, since: now, parts });
            }
            Delivery::Arrive(write) => all.take(write).iter().for_each(|part| self.insert(&part.data, now)),
            Delivery::Abandon(write) => {
                for part in all.take(write) {
                    self.outdated.insert_mut(part.data.revision(), Outdated { part, removed: now });
                }
            }
            Delivery::Send { insert, targets } => all.sent.insert_mut(*insert, targets.clone()),
            Delivery::Refuse(insert) => all.refused.insert_mut(*insert),
            Delivery::Done(inserts) => inserts.iter().for_each(|insert| _ = all.sent.remove_mut(insert)),
        }
    }

    /// Those of the inserts that the horizon now keeps from committing.
    pub(super) fn forget_refusals(&mut self) {
        self.deliveries.refused =
            self.deliveries.refused.iter().copied().filter(|insert| self.is_live(*insert)).collect();
    }
}
