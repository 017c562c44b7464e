//! The latest inserts, so that a retry is known, and the latest mutations.

use std::sync::Arc;
use std::time::Duration;

use super::change::Change;
use super::state::{DoneMutation, Manifest, SeenInsert};
use crate::engine::merge_tree::part::{Part, PartName};
use crate::storage::Millis;

const KEPT_MUTATIONS: usize = 100;

impl DoneMutation {
    /// A condition can quote the very values that it was meant to erase, so its text is not stored for long.
    pub(super) fn lasting(&self, now: Millis) -> Self {
        const TEXT_LIFETIME: Duration = Duration::from_secs(3600);
        let shortened = |command: &String| match command.split_once(|letter: char| !letter.is_alphabetic()) {
            Some((verb, _)) if command.to_ascii_uppercase().contains("WHERE") => format!("{verb} ..."),
            _ => command.clone(),
        };
        if now.distance(self.time) < TEXT_LIFETIME {
            return self.clone();
        }
        Self { commands: self.commands.iter().map(shortened).collect(), ..*self }
    }
}

impl Manifest {
    pub fn has_seen(&self, identity: &str, partition: &str) -> bool {
        self.inserts.iter().any(|insert| {
            insert.identity == identity && insert.blocks.iter().any(|(known, _)| **known == *partition)
        })
    }

    pub fn has_identity(&self, identity: &str) -> bool {
        self.inserts.iter().any(|insert| insert.identity == identity)
    }

    /// The changes that make a table remember the same inserts, if copies of these parts are inserted next, in their order.
    pub fn remembered(&self) -> Vec<Change> {
        let remember = |insert: &SeenInsert| {
            let has_rows = |part: &PartName| {
                insert.blocks.iter().any(|(partition, block)| {
                    part.partition_id == *partition && (part.min_block..=part.max_block).contains(block)
                })
            };
            let own = |part: &Part| {
                if has_rows(&part.name) { Arc::clone(&part.name.partition_id) } else { Arc::default() }
            };
            let mut partitions: Vec<_> = self.parts.iter().map(own).collect();
            partitions.truncate(partitions.iter().rposition(|id| !id.is_empty())? + 1);
            Some(Change::Remember {
                identity: insert.identity.clone(),
                partitions,
                window: self.inserts.len() as u64,
            })
        };
        self.inserts.iter().filter_map(remember).collect()
    }

    pub(super) fn remember_insert(&mut self, identity: &str, partitions: &[Arc<str>], window: u64) {
        let blocks = partitions.iter().cloned().zip(self.last_block + 1..);
        let blocks = blocks.filter(|(partition, _)| !partition.is_empty()).collect();
        self.inserts.enqueue_mut(SeenInsert { identity: identity.into(), blocks });
        while self.inserts.len() as u64 > window {
            self.inserts.dequeue_mut();
        }
    }

    /// Rows that have been dropped can be inserted again.
    pub(super) fn forget_inserts(&mut self, dropped: &[PartName]) {
        let is_dropped = |(partition, block): &(Arc<str>, u64)| {
            dropped.iter().any(|part| {
                part.partition_id == *partition && (part.min_block..=part.max_block).contains(block)
            })
        };
        let rest = |insert: &SeenInsert| SeenInsert {
            identity: insert.identity.clone(),
            blocks: insert.blocks.iter().filter(|block| !is_dropped(block)).cloned().collect(),
        };
        self.inserts = self.inserts.iter().map(rest).filter(|insert| !insert.blocks.is_empty()).collect();
    }

    pub(super) fn remember_mutation(&mut self, commands: &[String], time: Millis) {
        self.mutations.enqueue_mut(DoneMutation {
            block: self.last_block,
            time,
            commands: commands.to_vec(),
        });
        if self.mutations.len() > KEPT_MUTATIONS {
            self.mutations.dequeue_mut();
        }
    }
}
