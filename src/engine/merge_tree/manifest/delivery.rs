//! What a table's state holds of the rows that materialized views send from one table to another.
//!
//! See [`delivery`](crate::engine::merge_tree::delivery) for the steps.

use std::sync::Arc;

use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};

use super::{Change, Manifest, Outdated};
use crate::engine::merge_tree::part::{Part, PartData, PartName};
use crate::error::Result;
use crate::storage::{Feature, Millis, UniqueId};

pub(super) const FEATURE: Feature = Feature { name: "deliveries", binds_readers: true };

#[derive(Clone, Debug, Default)]
pub(crate) struct Deliveries {
    /// In a target, by the write that made the parts.
    pub expected: RedBlackTreeMapSync<UniqueId, Expected>,
    /// In a source: the inserts that are committed, each with the tables that may not have its rows yet.
    pub sent: RedBlackTreeMapSync<UniqueId, Vec<UniqueId>>,
    /// In a source: the inserts that a target has given up on, and that must not commit.
    pub refused: RedBlackTreeSetSync<UniqueId>,
}

/// Parts that join the table if `insert` commits in the table `source`.
#[derive(Clone, Debug)]
pub(crate) struct Expected {
    pub source: UniqueId,
    pub insert: UniqueId,
    pub since: Millis,
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug)]
pub(crate) enum Delivery {
    Expect {
        write: UniqueId,
        source: UniqueId,
        insert: UniqueId,
        parts: Vec<Arc<PartData>>,
    },
    Arrive(UniqueId),
    Abandon(UniqueId),
    Send {
        insert: UniqueId,
        targets: Vec<UniqueId>,
    },
    Refuse(UniqueId),
    /// Every target has the rows of these inserts.
    Done(Vec<UniqueId>),
}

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
    pub(super) fn deliver(&mut self, step: &Delivery, now: Millis) -> Result<()> {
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
            Delivery::Arrive(write) => {
                return all
                    .take(write)
                    .into_iter()
                    .try_for_each(|part| self.change(&Change::Insert(part.data), now));
            }
            Delivery::Abandon(write) => {
                for part in all.take(write) {
                    self.outdated.insert_mut(part.data.revision(), Outdated { part, removed: now });
                }
            }
            Delivery::Send { insert, targets } => all.sent.insert_mut(*insert, targets.clone()),
            Delivery::Refuse(insert) => all.refused.insert_mut(*insert),
            Delivery::Done(inserts) => inserts.iter().for_each(|insert| _ = all.sent.remove_mut(insert)),
        }
        Ok(())
    }

    /// Those of the inserts that the horizon now keeps from committing.
    pub(super) fn forget_refusals(&mut self) {
        self.deliveries.refused =
            self.deliveries.refused.iter().copied().filter(|insert| self.is_live(*insert)).collect();
    }
}
