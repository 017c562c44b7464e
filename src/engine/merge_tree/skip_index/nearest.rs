//! Searches the graphs of a vector index.

use std::sync::Arc;

use parking_lot::Mutex;
use usearch::Index as Graph;

use super::table_index::TableIndex;
use super::vector::{VectorIndex, failed};
use crate::engine::merge_tree::part::PartReader;
use crate::error::Result;
use crate::storage::BlockCache;
use crate::tasks::compute;

impl VectorIndex {
    /// `None` if the part lacks it, or if this release of the library cannot read it.
    async fn graph(
        &self,
        index: &TableIndex,
        reader: &PartReader,
        cache: &BlockCache,
        group: usize,
    ) -> Result<Option<Arc<Mutex<Graph>>>> {
        let Some(file) = reader.part.data.indexes.get(&index.id) else { return Ok(None) };
        let key = file.key(2, group as u64);
        if let Some(graph) = cache.get(&key) {
            return Ok(Some(graph));
        }
        let segment = file.read(index, reader, &BlockCache::new(0), &[group], &|_| vec![0]).await?.remove(0);
        let Some(graph) = compute(move || Ok(Graph::restore_from_buffer(segment.block(0)?).ok())).await?
        else {
            return Ok(None);
        };
        let (bytes, graph) = (graph.serialized_length() as u64 * 5 / 4, Arc::new(Mutex::new(graph)));
        cache.insert(key, Arc::clone(&graph) as _, bytes);
        Ok(Some(graph))
    }

    /// About the nearest `count` rows of a row group, with their distances. `None` leaves all its rows in question.
    pub async fn nearest(
        &self,
        index: &TableIndex,
        reader: &PartReader,
        cache: &BlockCache,
        group: usize,
        query: &[f32],
        [count, candidates]: [usize; 2],
    ) -> Result<Option<Vec<(f32, usize)>>> {
        let Some(graph) = self.graph(index, reader, cache, group).await? else { return Ok(None) };
        let (rows, query) = (reader.meta.layout.groups[group].shape.rows, query.to_vec());
        let live = reader.live(group, 0..rows);
        let search = move || {
            let graph = graph.lock();
            graph.change_expansion_search(candidates);
            let found = graph
                .filtered_search(&query, count, |row| {
                    live.as_ref().is_none_or(|live| live.value(row as usize))
                })
                .map_err(failed)?;
            // Rows that it does not hold may be needed to make up the number.
            Ok((found.keys.len() == count).then(|| {
                found
                    .distances
                    .into_iter()
                    .zip(found.keys)
                    .map(|(distance, row)| (distance, row as usize))
                    .collect()
            }))
        };
        compute(search).await
    }
}
