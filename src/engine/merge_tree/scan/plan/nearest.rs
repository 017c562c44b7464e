//! `ORDER BY distance LIMIT n` through a vector index. The query still sorts what it finds by exact distance.

use datafusion::arrow::buffer::BooleanBuffer;
use futures::{StreamExt, TryStreamExt, stream};

use super::pruning::Pruned;
use crate::engine::merge_tree::skip_index::{Role, TableIndex};
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::Nearest;
use crate::error::Result;
use crate::schema::Settings;
use crate::tasks::cores;

impl Nearest {
    /// Gives the name of its index, unless `settings` rule that out.
    pub(super) async fn narrow<'a>(
        &self,
        pruned: &mut Pruned,
        table: &'a Table,
        settings: &Settings,
    ) -> Result<Option<&'a str>> {
        let Some(index @ TableIndex { role: Role::Vector(vectors), .. }) =
            table.indexes.iter().find(|index| index.id == self.index)
        else {
            return Ok(None);
        };
        if !settings.uses_index(&index.name)
            || self.count as u64 > settings.max_limit_for_vector_search_queries
        {
            return Ok(None);
        }
        // The graph's distances are rough, so the exact ones get some more to choose from.
        let (count, mut searches) = (self.count + self.count / 2, vec![]);
        let sizes = [count, count.max(settings.hnsw_candidate_list_size_for_search.min(1 << 20) as usize)];
        for part in &pruned.parts {
            searches.extend(part.groups().into_iter().map(|group| {
                vectors.nearest(index, &part.reader, &table.environment.cache, group, &self.query, sizes)
            }));
        }
        let found: Vec<_> = stream::iter(searches).buffered(cores()).try_collect().await?;
        let mut distances: Vec<f32> =
            found.iter().flatten().flatten().map(|(distance, _)| *distance).collect();
        distances.sort_by(f32::total_cmp);
        let (furthest, mut found) =
            (distances.get(count.saturating_sub(1)).copied().unwrap_or(f32::INFINITY), found.into_iter());
        for part in &mut pruned.parts {
            let groups = part.groups();
            let rows = |(group, nearest): (&usize, Option<Vec<(f32, usize)>>)| {
                let mut flags = vec![nearest.is_none(); part.reader.meta.layout.groups[*group].shape.rows];
                nearest
                    .into_iter()
                    .flatten()
                    .for_each(|(distance, row)| flags[row] = distance.total_cmp(&furthest).is_le());
                BooleanBuffer::from(flags)
            };
            let rows = groups.iter().zip(found.by_ref()).map(rows).collect();
            part.narrow(&groups, rows);
        }
        pruned.record(format!("index {}", index.name));
        Ok(Some(&index.name))
    }
}
