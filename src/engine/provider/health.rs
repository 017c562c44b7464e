//! What a table reports of its background work.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use crate::environment::Environment;
use crate::error::Error;
use crate::storage::MemoryUsage;

/// How a table, or all the open tables of a database, are keeping up. It is what this process knows, and needs no request
/// to the store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// The parts that hold the rows.
    pub parts: u64,
    /// The backlog of merges. Inserts slow down when this reaches `parts_to_delay_insert`.
    pub max_parts_in_partition: u64,
    /// The merges, mutations and moves that this process is running.
    pub running_merges: u64,
    /// The rows that Buffers have acknowledged and not yet flushed.
    pub buffered_rows: u64,
    /// How long the oldest of those has waited.
    pub buffered_age: Option<Duration>,
    /// The latest failure of a merge, a move, a flush, a refresh or garbage collection in the background, and its time.
    /// Such work is tried again, and this stays when it succeeds.
    pub last_failure: Option<(SystemTime, Error)>,
    /// Of the whole environment, which other tables may share.
    pub memory: MemoryUsage,
}

impl Health {
    pub(crate) fn new(environment: &Environment) -> Self {
        Self {
            parts: 0,
            max_parts_in_partition: 0,
            running_merges: 0,
            buffered_rows: 0,
            buffered_age: None,
            last_failure: None,
            memory: environment.memory_usage(),
        }
    }

    /// Of the tables of both, which share an environment.
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            parts: self.parts + other.parts,
            max_parts_in_partition: self.max_parts_in_partition.max(other.max_parts_in_partition),
            running_merges: self.running_merges + other.running_merges,
            buffered_rows: self.buffered_rows + other.buffered_rows,
            buffered_age: self.buffered_age.max(other.buffered_age),
            last_failure: self
                .last_failure
                .into_iter()
                .chain(other.last_failure)
                .max_by_key(|(time, _)| *time),
            memory: other.memory,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct LastFailure(Mutex<Option<(SystemTime, Error)>>);

impl LastFailure {
    pub fn set(&self, error: &Error, environment: &Environment) {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(environment.now().0);
        *self.0.lock() = Some((time, error.clone()));
    }

    pub fn get(&self) -> Option<(SystemTime, Error)> {
        self.0.lock().clone()
    }
}
