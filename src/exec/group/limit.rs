//! `GROUP BY ... LIMIT` without an order. Any groups will do, so once the threads have met enough, they make no more.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::physical_plan::aggregates::AggregateExec;
use parking_lot::Mutex;

use super::aggregates::keys_of;
use super::chunk::hashes_of;
use crate::error::{Result, error};
use crate::exec::key_set::KeySet;
use crate::exec::selected;
use crate::types::{AnyInt, integers};

/// For more, finding that there are enough would cost too much.
pub(super) const MAX_GROUPS: usize = 16 << 10;

/// What rows are told apart by. A key of integers is cheaper to test than a hash of all keys.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Test {
    Key(usize),
    Hash,
}

/// A group is either given all its rows or none: every row that passes before the set is made is in the set.
pub(super) struct GroupLimit {
    groups: usize,
    /// For each test, the values that it has had.
    seen: Mutex<Vec<BTreeSet<AnyInt>>>,
    /// `None` inside if it has given up, and admits all.
    admitted: OnceLock<Option<(Test, KeySet)>>,
    rows: AtomicUsize,
}

impl Test {
    fn values(self, keys: &[ArrayRef]) -> Result<ArrayRef> {
        if let Self::Key(at) = self { Ok(Arc::clone(&keys[at])) } else { hashes_of(keys) }
    }
}

impl GroupLimit {
    pub fn new(groups: usize) -> Self {
        Self { groups, seen: Mutex::default(), admitted: OnceLock::new(), rows: AtomicUsize::new(0) }
    }

    /// Those of `rows` whose groups are made.
    pub fn admitted(&self, plan: &AggregateExec, rows: RecordBatch) -> Result<RecordBatch> {
        let keys = keys_of(plan, &rows)?;
        if self.admitted.get().is_none() {
            let mut seen = self.seen.lock();
            // If so many rows have not made enough groups, there are few, and looking for more is what costs.
            if self.rows.fetch_add(rows.num_rows(), Ordering::Relaxed) > 4 * MAX_GROUPS {
                _ = self.admitted.set(None);
            }
            if self.admitted.get().is_none() {
                return self.note(&mut seen, plan, &keys).map(|()| rows);
            }
        }
        let Some(Some((test, set))) = self.admitted.get() else { return Ok(rows) };
        let passed = set
            .test(&test.values(&keys)?, None)
            .ok_or_else(|| error!(Invalid, "a key has changed its type"))?;
        selected(rows, Some(passed.values()))
    }

    fn note(&self, seen: &mut Vec<BTreeSet<AnyInt>>, plan: &AggregateExec, keys: &[ArrayRef]) -> Result<()> {
        let fields = super::keys::key_fields(plan);
        let plain =
            (0..keys.len()).filter(|at| !fields[*at].is_nullable() && KeySet::takes(fields[*at].data_type()));
        let tests = Vec::from_iter(plain.map(Test::Key).chain([Test::Hash]));
        seen.resize(tests.len(), BTreeSet::new());
        for (test, seen) in tests.into_iter().zip(seen) {
            let values = test.values(keys)?;
            seen.extend(integers::read(&values)?);
            if seen.len() >= self.groups {
                let values = integers::make(values.data_type(), &Vec::from_iter(seen.iter().copied()), None)?;
                if let Some(set) = KeySet::new(&[values], |_| true) {
                    _ = self.admitted.set(Some((test, set)));
                    break;
                }
            }
        }
        Ok(())
    }
}
