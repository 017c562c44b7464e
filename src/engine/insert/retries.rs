//! The marks and tokens of the inserts that a Buffer has joined into one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use indexmap::IndexMap;

/// What tells a Buffer that it has been given an insert before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RetryKey {
    Mark {
        writer: String,
        sequence: u64,
    },
    /// The identity that a deduplication token gives.
    Token(String),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RetryKeys {
    /// Each writer's first and last sequence number.
    pub marks: BTreeMap<String, RangeInclusive<u64>>,
    /// From the oldest on. Each may have the ids of the partitions that its rows are in.
    pub tokens: IndexMap<String, Option<BTreeSet<Arc<str>>>>,
}

impl RetryKeys {
    /// A writer's sequence numbers must rise from call to call.
    pub fn add(&mut self, key: &RetryKey) {
        match key {
            RetryKey::Mark { writer, sequence } => {
                let first = self.marks.get(writer).map_or(*sequence, |known| *known.start());
                self.marks.insert(writer.clone(), first..=*sequence);
            }
            RetryKey::Token(identity) => _ = self.tokens.insert(identity.clone(), None),
        }
    }

    /// Whether an insert with `key` repeats one of these.
    pub fn covers(&self, key: &RetryKey) -> bool {
        match key {
            RetryKey::Mark { writer, sequence } => {
                self.marks.get(writer).is_some_and(|known| known.end() >= sequence)
            }
            RetryKey::Token(identity) => self.tokens.contains_key(identity),
        }
    }

    /// For each writer its first mark, and the tokens. A table that has none of these has none of the inserts.
    pub fn earliest(&self) -> impl Iterator<Item = RetryKey> {
        let mark = |(writer, sequences): (&String, &RangeInclusive<u64>)| RetryKey::Mark {
            writer: writer.clone(),
            sequence: *sequences.start(),
        };
        self.marks.iter().map(mark).chain(self.tokens.keys().cloned().map(RetryKey::Token))
    }

    pub fn is_empty(&self) -> bool {
        self.marks.is_empty() && self.tokens.is_empty()
    }
}
