//! A scan's dynamic filters, as they were at one moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::buffer::BooleanBuffer;

use crate::engine::merge_tree::part::PartReader;
use crate::engine::merge_tree::prune::Condition;
use crate::engine::merge_tree::skip_index::IndexSearch;
use crate::error::Result;
use crate::exec::Step;
use crate::storage::BlockCache;

#[derive(Debug, Default)]
pub(crate) struct Tightened {
    pub generations: Vec<u64>,
    pub steps: Vec<Step>,
    pub joins: Vec<JoinFilter>,
    pub condition: Option<Condition>,
    pub indexes: Option<(IndexSearch, Arc<BlockCache>)>,
}

/// The keys that a join above the scan has, and how well they have filtered so far.
#[derive(Clone, Debug)]
pub(crate) struct JoinFilter {
    pub step: Step,
    is_optional: bool,
    /// The rows that it has tested, and those that have passed.
    counts: Arc<[AtomicUsize; 2]>,
}

impl JoinFilter {
    pub fn new(step: Step, is_optional: bool) -> Self {
        Self { step, is_optional, counts: Arc::default() }
    }

    pub(super) fn count(&self, rows: [usize; 2]) {
        self.counts.iter().zip(rows).for_each(|(count, rows)| _ = count.fetch_add(rows, Ordering::Relaxed));
    }

    /// Of a thousand rows, how many pass. It is 0 until enough have been tested to tell.
    fn passing(&self) -> usize {
        let [tested, passed] = [0, 1].map(|at| self.counts[at].load(Ordering::Relaxed));
        if tested < 16 << 10 { 0 } else { passed * 1000 / tested }
    }

    /// Those of `all` to test rows with, the best first. Picking out most of the rows would cost more than the join saves.
    pub(super) fn useful(all: &[Self]) -> Vec<&Self> {
        let mut useful = Vec::from_iter(all.iter().filter(|join| !join.is_optional || join.passing() < 700));
        useful.sort_by_cached_key(|join| join.passing());
        useful
    }
}

impl Tightened {
    /// The rows of a row group that skip indexes leave. `None` is all.
    pub async fn search(&self, reader: &PartReader, group: usize) -> Result<Option<BooleanBuffer>> {
        let (Some((search, cache)), mut found) = (&self.indexes, vec![]) else { return Ok(None) };
        for step in 0..search.steps().count() {
            found
                .extend(search.run(step, reader, cache, &[group]).await?.map(|(mut rows, _)| rows.remove(0)));
        }
        Ok(found.into_iter().reduce(|a, b| &a & &b))
    }
}
