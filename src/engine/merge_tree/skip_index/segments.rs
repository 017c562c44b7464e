//! Reads the blocks of an index that a probe asks for.

use std::collections::BTreeSet;

use super::table_index::TableIndex;
use crate::engine::merge_tree::part::{IndexFile, PartReader};
use crate::error::{Result, error};
use crate::skip_index::Segment;
use crate::storage::BlockCache;

impl IndexFile {
    /// The segments of `groups`, each with the blocks that are `wanted` of so many. They are fetched together.
    pub(super) async fn read(
        &self,
        index: &TableIndex,
        reader: &PartReader,
        cache: &BlockCache,
        groups: &[usize],
        wanted: &(dyn Fn(usize) -> Vec<usize> + Sync),
    ) -> Result<Vec<Segment>> {
        let (directory, mut segments, mut asked) = (self.directory(reader, cache).await?, vec![], vec![]);
        let too_short =
            || reader.part.failed(&reader.data, &self.name(), error!(Corrupt, "it has too few segments"));
        for &group in groups {
            let (places, shape) =
                (directory.get(group).ok_or_else(too_short)?, reader.meta.layout.groups[group].shape);
            let numbers = BTreeSet::from_iter(wanted(places.len())).into_iter();
            asked.extend(numbers.filter_map(|number| Some((segments.len(), number, places.get(number)?))));
            segments.push(Segment {
                rows: shape.rows,
                granule_rows: index.granule_rows(shape),
                blocks: vec![None; places.len()],
            });
        }
        let places: Vec<_> = asked.iter().map(|(.., place)| *place).collect();
        for ((segment, number, _), bytes) in
            asked.iter().zip(self.blocks(reader, Some(cache), &places).await?)
        {
            segments[*segment].blocks[*number] = Some(bytes);
        }
        Ok(segments)
    }
}
