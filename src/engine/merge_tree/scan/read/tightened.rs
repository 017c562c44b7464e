//! A scan's dynamic filters, as they were at one moment.

use std::sync::Arc;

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
    pub condition: Option<Condition>,
    pub indexes: Option<(IndexSearch, Arc<BlockCache>)>,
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
