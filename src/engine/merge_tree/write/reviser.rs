//! Writes a part with the rows of another and some new columns. The others are never encoded again.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use futures::future::try_join_all;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::page_index::offset_index::{OffsetIndexMetaData, PageLocation};
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor, SchemaDescriptor};

use super::files::{GroupColumn, PartFiles, SharedColumn};
use super::lifecycle::Write;
use crate::engine::merge_tree::part::{
    Census, Chunk, Encoder, GroupShape, Mask, Pages, PartColumn, PartData, PartReader, parquet_schema,
};
use crate::error::{Result, error};
use crate::schema::{Column, ColumnId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The column of the old part that has this id.
    Kept(ColumnId),
    /// It is given for each row group.
    New,
}

pub(crate) struct Reviser<'a> {
    write: &'a Write,
    old: &'a PartReader,
    encoders: Arc<[Encoder]>,
    origins: Vec<Origin>,
    shared: Vec<SharedColumn>,
    files: PartFiles<'a>,
    footers: BTreeMap<String, ParquetMetaData>,
}

impl<'a> Reviser<'a> {
    /// If it `may_share`, the old part is in the same table, and one of `columns` is new.
    pub fn new(
        write: &'a Write,
        old: &'a PartReader,
        columns: &[(Column, Origin)],
        may_share: bool,
    ) -> Result<Self> {
        let (data, mut encoders, mut origins, mut shared) = (&old.part.data, vec![], vec![], vec![]);
        for (column, origin) in columns {
            match old
                .meta
                .column(column.id)
                .filter(|_| may_share && data.is_wide() && *origin == Origin::Kept(column.id))
            {
                Some(stored) => shared.push(SharedColumn {
                    object: *data.shared.get(&column.id).unwrap_or(&data.object),
                    column: stored.clone(),
                    field: Arc::clone(&old.meta.field(column.id)?.0),
                }),
                None => {
                    encoders.push(Encoder::new(column, &write.codec)?);
                    origins.push(*origin);
                }
            }
        }
        Ok(Self {
            files: PartFiles::new(write, &encoders, data.is_wide()).expecting(data.rows),
            encoders: encoders.into(),
            footers: BTreeMap::new(),
            write,
            old,
            origins,
            shared,
        })
    }

    /// `new` has the values of the new columns in this row group, which follows the last.
    pub async fn append(&mut self, group: usize, new: Vec<ArrayRef>) -> Result<()> {
        let (shape, encoders, origins) =
            (self.old.meta.layout.groups[group].shape, Arc::clone(&self.encoders), self.origins.clone());
        let rows = self.old.part.data.rows;
        let encoded = self.write.workers.run(move || {
            let wanted = encoders.iter().zip(origins).filter(|(_, origin)| *origin == Origin::New);
            wanted
                .zip(&new)
                .map(|((encoder, _), values)| {
                    encoder.fit(Census::default(), &[values], rows)?;
                    GroupColumn::encode(encoder, values, shape.block_rows)
                })
                .collect::<Result<Vec<_>>>()
        });
        let kept: Vec<_> = self
            .origins
            .iter()
            .enumerate()
            .filter_map(|(at, origin)| if let Origin::Kept(id) = origin { Some((at, *id)) } else { None })
            .collect();
        for (_, id) in &kept {
            self.read_footer(*id).await?;
        }
        let copies: Vec<_> = kept
            .iter()
            .map(|(at, id)| copy(self.old, &self.footers, *id, &self.encoders[*at], group))
            .collect();
        let mut copied = try_join_all(copies).await?.into_iter();
        let mut encoded = encoded.await?.into_iter();
        let columns = self
            .origins
            .iter()
            .filter_map(|origin| if *origin == Origin::New { encoded.next() } else { copied.next() })
            .collect();
        self.files.append(shape, columns).await
    }

    pub async fn finish(self, is_folded: bool) -> Result<Arc<PartData>> {
        let mask = match &self.old.deleted {
            Some(deleted) => Some(Mask::write(self.write, &self.old.part.data, Arc::clone(deleted)).await?),
            None => None,
        };
        let data = self
            .files
            .finish(self.old.meta.index.clone(), self.old.part.data.partition.clone(), self.shared)
            .await?;
        let PartData { keys, indexes, projections, ttl, ttl_applied, .. } =
            self.old.part.data.as_ref().clone();
        Ok(Arc::new(PartData { mask, is_folded, keys, indexes, projections, ttl, ttl_applied, ..data }))
    }

    /// Only a footer has what other Parquet readers need to know of a chunk.
    async fn read_footer(&mut self, id: ColumnId) -> Result<()> {
        let PartReader { part, data, meta, .. } = self.old;
        let file = part.data.file_of(id);
        if self.footers.contains_key(&file) {
            return Ok(());
        }
        let bytes = match meta.column(id).and_then(PartColumn::locate_footer) {
            Some(footer) => self.old.read_verified(&file, &[footer]).await?,
            None => {
                let tail = async |length| {
                    data.get_tail(&file, length).await?.ok_or_else(|| part.missing(data, &file))
                };
                let length = tail(8).await?.first_chunk().map_or(0, |length| u32::from_le_bytes(*length));
                tail(u64::from(length) + 8).await?
            }
        };
        let footer = ParquetMetaDataReader::new().parse_and_finish(&bytes);
        let footer = footer
            .map_err(|cause| part.failed(data, &file, error!(Corrupt, "its footer is damaged: {cause}")))?;
        self.footers.insert(file, footer);
        Ok(())
    }
}

async fn copy(
    old: &PartReader,
    footers: &BTreeMap<String, ParquetMetaData>,
    id: ColumnId,
    encoder: &Encoder,
    group: usize,
) -> Result<GroupColumn> {
    let (file, shape) = (old.part.data.file_of(id), old.meta.layout.groups[group].shape);
    let failed = |cause| old.part.failed(&old.data, &file, cause);
    let damaged =
        || failed(error!(Corrupt, "its footer does not describe column {}", encoder.parquet.name()));
    let (stored, blocks) = (old.meta.column(id).ok_or_else(damaged)?, Vec::from_iter(0..shape.blocks()));
    let described = footers[&file].row_groups().get(group).ok_or_else(damaged)?.columns();
    let field = match &old.meta.field(id)?.1 {
        Some(shredding) => shredding.parquet(&encoder.parquet)?,
        None => Arc::clone(&encoder.parquet),
    };
    let (schema, mut leaves) = (SchemaDescriptor::new(parquet_schema(vec![Arc::clone(&field)])?), vec![]);
    for (chunk, leaf) in stored.chunks[group].iter().zip(schema.columns()) {
        let pages = old.read_verified(&file, &chunk.locate(&blocks)).await?;
        let is_same = |old: &&ColumnChunkMetaData| {
            old.dictionary_page_offset().unwrap_or(old.data_page_offset()) == chunk.offset as i64
                && layout(old.column_descr()) == layout(leaf)
        };
        let close = relocated(described.iter().find(is_same).ok_or_else(damaged)?, chunk, leaf, shape)?;
        leaves.push(Pages::Bytes(pages, close, chunk.summary));
    }
    let outline = match stored.outlines.get(&group) {
        Some(chunk) => Some((
            old.read_verified(&file, &chunk.locate(&blocks)).await?,
            Chunk { offset: 0, ..chunk.clone() },
        )),
        None => None,
    };
    Ok(GroupColumn {
        field,
        outline,
        leaves,
        uncompressed_bytes: if group == 0 { stored.uncompressed_bytes } else { 0 },
        bounds: stored.bounds,
    })
}

fn layout(leaf: &ColumnDescriptor) -> impl PartialEq + use<> {
    (leaf.physical_type(), leaf.max_def_level(), leaf.max_rep_level())
}

/// `old` as a chunk of `leaf` that starts at byte 0.
fn relocated(
    old: &ColumnChunkMetaData,
    chunk: &Chunk,
    leaf: &ColumnDescPtr,
    shape: GroupShape,
) -> Result<ColumnCloseResult> {
    let first_page = chunk.dictionary.map_or(0, |(bytes, _)| i64::from(bytes));
    let (mut end, mut page_locations) = (first_page, vec![]);
    for ((bytes, _), first_row_index) in chunk.pages.iter().zip((0..).step_by(shape.block_rows)) {
        page_locations.push(PageLocation {
            offset: end,
            compressed_page_size: *bytes as i32,
            first_row_index,
        });
        end += i64::from(*bytes);
    }
    let mut metadata = ColumnChunkMetaData::builder(Arc::clone(leaf))
        .set_compression(chunk.compressor.compression())
        .set_encodings_mask(*old.encodings_mask())
        .set_num_values(old.num_values())
        .set_total_compressed_size(end)
        .set_total_uncompressed_size(old.uncompressed_size())
        .set_dictionary_page_offset(chunk.dictionary.map(|_| 0))
        .set_data_page_offset(first_page);
    if let Some(statistics) = old.statistics() {
        metadata = metadata.set_statistics(statistics.clone());
    }
    Ok(ColumnCloseResult {
        bytes_written: end as u64,
        rows_written: shape.rows as u64,
        metadata: metadata.build()?,
        bloom_filter: None,
        column_index: None,
        offset_index: Some(OffsetIndexMetaData { page_locations, unencoded_byte_array_data_bytes: None }),
    })
}
