//! Reads the blocks of an index that a probe asks for.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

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
        let (directory, mut segments, mut missing) = (self.directory(reader, cache).await?, vec![], vec![]);
        let damaged =
            |what: String| reader.part.failed(&reader.data, &self.name(), error!(Corrupt, "{what}"));
        for &group in groups {
            let (places, shape) = (
                directory.get(group).ok_or_else(|| damaged("it has too few segments".into()))?,
                reader.meta.layout.groups[group].shape,
            );
            let mut blocks = vec![None; places.len()];
            for number in
                BTreeSet::from_iter(wanted(places.len())).into_iter().filter(|number| *number < places.len())
            {
                let range = &places[number].0;
                blocks[number] = if range.is_empty() {
                    Some(Bytes::new())
                } else {
                    cache.get_other::<Bytes>(&self.key(0, range.start)).as_deref().cloned()
                };
                missing.extend(blocks[number].is_none().then(|| (segments.len(), number, &places[number])));
            }
            segments.push(Segment { rows: shape.rows, granule_rows: index.granule_rows(shape), blocks });
        }
        if missing.is_empty() {
            return Ok(segments);
        }
        let ranges: Vec<_> = missing.iter().map(|(.., (range, _))| range.clone()).collect();
        for ((segment, number, (range, checksum)), bytes) in
            missing.into_iter().zip(self.fetch(reader, &ranges).await?)
        {
            if crc32fast::hash(&bytes) != *checksum {
                return Err(damaged(format!(
                    "the checksum of the block at byte {} does not match",
                    range.start
                )));
            }
            // It may be a slice of a much larger read.
            let bytes = Bytes::copy_from_slice(&bytes);
            cache.insert_other(self.key(0, range.start), Arc::new(bytes.clone()), bytes.len() as u64);
            segments[segment].blocks[number] = Some(bytes);
        }
        Ok(segments)
    }
}
