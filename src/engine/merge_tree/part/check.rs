//! Reads every byte of a part from its disk, past all caches, and compares it with its checksum.

use std::collections::BTreeSet;

use super::listed::Part;
use super::mask::Mask;
use super::{PartReader, ReadMetrics, RowSet};
use crate::error::Result;
use crate::storage::Location;

const PARQUET_MAGIC: &[u8] = b"PAR1";

impl Part {
    /// With its indexes and projections.
    pub async fn check(&self, data: Location) -> Result<()> {
        let projections =
            self.data.projections.values().map(|data| Self { data: data.clone(), ..self.clone() });
        for part in Vec::from_iter([self.clone()].into_iter().chain(projections)) {
            part.check_own(data.clone().uncached()).await?;
        }
        Ok(())
    }

    async fn check_own(self, data: Location) -> Result<()> {
        if let Some(mask) = &self.data.mask {
            self.open::<RowSet>(&data, mask.file(), Mask::KIND).await?;
        }
        let meta = self.read_meta(&data).await?;
        let reader = PartReader {
            part: self,
            meta,
            deleted: None,
            data,
            cache: None,
            metrics: ReadMetrics::default(),
        };
        let mut files = BTreeSet::new();
        for column in &reader.meta.columns {
            let file = reader.part.data.file_of(column.id);
            if files.insert(file.clone()) {
                let head = (0..PARQUET_MAGIC.len() as u64, crc32fast::hash(PARQUET_MAGIC));
                reader
                    .read_verified(&file, &Vec::from_iter([head].into_iter().chain(column.locate_footer())))
                    .await?;
            }
            for (at, (leaves, group)) in column.chunks.iter().zip(&reader.meta.layout.groups).enumerate() {
                let blocks = Vec::from_iter(0..group.shape.blocks());
                let pages: Vec<_> = leaves
                    .iter()
                    .chain(column.outlines.get(&at))
                    .flat_map(|leaf| leaf.locate(&blocks))
                    .collect();
                reader.read_verified(&file, &pages).await?;
            }
        }
        for index in reader.part.data.indexes.values().chain(&reader.part.data.keys) {
            index.check(&reader).await?;
        }
        Ok(())
    }
}
