//! A part's Parquet files while they are written, and the record of their pages.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::ArrayRef;
use futures::future::try_join_all;

use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::TypePtr;

use super::lifecycle::Write;
use crate::engine::merge_tree::part::{
    Chunk, Compressor, Encoder, GroupShape, Layout, Pages, PartColumn, PartData, PartMeta, Partition,
    meta_file, parquet_file, parquet_schema,
};
use crate::engine::merge_tree::prune::Index;
use crate::error::{Error, Result, bail};
use crate::storage::{Evictable, ObjectId, Upload, envelope};
use crate::types::{AnyInt, byte_size, integers};

/// One column of one row group.
pub(super) struct GroupColumn {
    pub field: TypePtr,
    pub leaves: Vec<Pages>,
    /// Its pages, described as if they were a file alone.
    pub outline: Option<(Bytes, Chunk)>,
    pub uncompressed_bytes: u64,
    pub bounds: Option<[AnyInt; 2]>,
}

impl GroupColumn {
    pub fn encode(encoder: &Encoder, values: &ArrayRef, block_rows: usize) -> Result<Self> {
        let (field, leaves) = encoder.encode(values, block_rows)?;
        let alone = |(field, pages): (TypePtr, Pages)| {
            let (bytes, mut chunks) =
                row_group(&mut parquet_writer(&[field])?, vec![pages], values.len().div_ceil(block_rows))?;
            let chunk = chunks.remove(0);
            Ok::<_, Error>((bytes.slice(chunk.offset as usize..), Chunk { offset: 0, ..chunk }))
        };
        let outline = encoder.encode_outline(values, &leaves, block_rows)?.map(alone).transpose()?;
        Ok(Self {
            field,
            leaves,
            outline,
            uncompressed_bytes: byte_size(values) as u64,
            bounds: integers::bounds(values),
        })
    }
}

/// A Parquet file that is sent on as it grows.
struct File {
    parquet: SerializedFileWriter<Vec<u8>>,
    upload: Upload,
}

pub(super) struct PartFiles<'a> {
    write: &'a Write,
    object: ObjectId,
    is_wide: bool,
    files: Vec<File>,
    columns: Vec<PartColumn>,
    fields: Vec<TypePtr>,
    shapes: Vec<GroupShape>,
    rows: u64,
    expected_rows: u64,
}

/// A column of a Wide part that stays in the file of an earlier one.
pub(super) struct SharedColumn {
    pub object: ObjectId,
    pub column: PartColumn,
    pub field: TypePtr,
}

fn parquet_writer(fields: &[TypePtr]) -> Result<SerializedFileWriter<Vec<u8>>> {
    Ok(SerializedFileWriter::new(
        vec![],
        parquet_schema(fields.to_vec())?,
        Arc::new(WriterProperties::default()),
    )?)
}

impl<'a> PartFiles<'a> {
    pub fn new(write: &'a Write, encoders: &[Encoder], is_wide: bool) -> Self {
        let column = |encoder: &Encoder| PartColumn {
            id: encoder.id,
            uncompressed_bytes: 0,
            bounds: None,
            chunks: vec![],
            footer: None,
            outlines: BTreeMap::new(),
        };
        Self {
            write,
            object: write.new_object(),
            is_wide,
            files: vec![],
            columns: encoders.iter().map(column).collect(),
            fields: vec![],
            shapes: vec![],
            rows: 0,
            expected_rows: 0,
        }
    }

    /// The type of a JSON column is not known before its first row group.
    fn open(&mut self, first: &[GroupColumn]) -> Result<()> {
        self.fields = first.iter().map(|column| Arc::clone(&column.field)).collect();
        let per_file = if self.is_wide { 1 } else { self.fields.len() };
        for (fields, first) in self.fields.chunks(per_file).zip(&self.columns) {
            let upload = self.write.upload(parquet_file(self.object, self.is_wide.then_some(first.id)));
            self.files.push(File { parquet: parquet_writer(fields)?, upload });
        }
        Ok(())
    }

    /// With the part's count of `rows`, its first ones tell how large each file will be.
    pub fn expecting(self, rows: u64) -> Self {
        Self { expected_rows: rows, ..self }
    }

    pub async fn append(&mut self, shape: GroupShape, group: Vec<GroupColumn>) -> Result<()> {
        if self.files.is_empty() {
            self.open(&group)?;
        }
        let (per_file, mut group) = (self.columns.len() / self.files.len(), group.into_iter());
        self.rows += shape.rows as u64;
        let growth = self.expected_rows as f64 / self.rows as f64;
        for (file, columns) in self.files.iter_mut().zip(self.columns.chunks_mut(per_file)) {
            let bytes = file.append(columns, group.by_ref().take(per_file), shape.blocks())?;
            file.upload.expect((file.parquet.bytes_written() as f64 * growth) as u64);
            file.upload.put(bytes).await?;
        }
        self.shapes.push(shape);
        Ok(())
    }

    pub async fn finish(
        mut self,
        index: Option<Index>,
        partition: Partition,
        shared: Vec<SharedColumn>,
    ) -> Result<PartData> {
        let per_file = self.columns.len() / self.files.len();
        let closed = self
            .files
            .iter_mut()
            .zip(self.columns.chunks_mut(per_file))
            .map(|(file, columns)| file.close(columns));
        let footers = closed.collect::<Result<Vec<_>>>()?;
        let (mut objects, mut shared_bytes) = (BTreeMap::new(), 0);
        for SharedColumn { object, column, field } in shared {
            objects.insert(column.id, object);
            shared_bytes += column.bytes_on_disk();
            self.columns.push(column);
            self.fields.push(field);
        }
        let schema = parquet_writer(&self.fields)?.into_inner()?.into();
        let meta = PartMeta {
            index,
            layout: Layout::try_from(self.shapes.clone())?,
            columns: self.columns,
            schema,
            fields: Default::default(),
        };
        debug_assert!(meta.fits(self.rows, meta.layout.granules as u64), "a reader would refuse this part");
        let sealed = envelope::seal(PartMeta::KIND, &meta)?;
        let files =
            try_join_all(self.files.into_iter().zip(footers).map(|(file, footer)| file.finish(footer)));
        let (sizes, ()) = futures::try_join!(files, self.write.put(meta_file(self.object), sealed.clone()))?;
        let (meta_bytes, cache) = (meta.bytes(), &self.write.table.environment.budget.metadata);
        Ok(PartData {
            object: self.object,
            disk: self.write.disk.clone(),
            codec: self.write.codec.clone(),
            ttl: BTreeMap::new(),
            ttl_applied: None,
            partition,
            wide: meta.columns.iter().map(|column| column.id).filter(|_| self.is_wide).collect(),
            shared: objects,
            mask: None,
            superseded: None,
            keys: None,
            touched: None,
            indexes: BTreeMap::new(),
            projections: BTreeMap::new(),
            revised: None,
            is_folded: false,
            rows: self.rows,
            granules: meta.layout.granules as u64,
            bytes_on_disk: sizes.iter().sum::<u64>() + shared_bytes + sealed.len() as u64,
            compressed_bytes: meta.columns.iter().map(PartColumn::bytes_on_disk).sum(),
            uncompressed_bytes: meta.columns.iter().map(|column| column.uncompressed_bytes).sum(),
            uuid: self.write.part_uuid(),
            meta: Evictable::new(Arc::new(meta), meta_bytes, cache),
        })
    }
}

/// Writes a row group. It gives the bytes that `file` has not given yet, and where each of `leaves` has its pages.
fn row_group(
    file: &mut SerializedFileWriter<Vec<u8>>,
    leaves: Vec<Pages>,
    blocks: usize,
) -> Result<(Bytes, Vec<Chunk>)> {
    let (mut group, mut described) = (file.next_row_group()?, vec![]);
    for leaf in leaves {
        let pages = leaf.close().offset_index.iter().flat_map(|index| index.page_locations());
        let sizes = Vec::from_iter(pages.map(|page| page.compressed_page_size as u32));
        described.push(match leaf {
            Pages::Encoded(chunk) => chunk.append_to_row_group(&mut group).map(|()| (sizes, None))?,
            Pages::Bytes(pages, close, summary) => {
                group.append_column(&pages, close).map(|()| (sizes, summary))?
            }
        });
    }
    let written = group.close()?;
    file.flush()?;
    let (bytes, mut chunks) = (Bytes::from(std::mem::take(file.inner_mut())), vec![]);
    let first_byte = file.bytes_written() - bytes.len();
    for (chunk, (sizes, summary)) in written.columns().iter().zip(described) {
        let (offset, length) = chunk.byte_range();
        let dictionary =
            chunk.dictionary_page_offset().map(|start| (chunk.data_page_offset() - start) as u32);
        if sizes.len() != blocks
            || dictionary.iter().chain(&sizes).map(|size| u64::from(*size)).sum::<u64>() != length
        {
            bail!(Limit, "column {} has a granule too large for one page", chunk.column_path());
        }
        let mut rest = bytes.slice(offset as usize - first_byte..);
        let mut page = |size: u32| (size, crc32fast::hash(&rest.split_to(size as usize)));
        let (dictionary, pages) = (dictionary.map(&mut page), sizes.into_iter().map(page).collect());
        chunks.push(Chunk {
            offset,
            compressor: Compressor::of(chunk.compression())?,
            dictionary,
            pages,
            summary,
        });
    }
    Ok((bytes, chunks))
}

impl File {
    /// Adds a row group, records its pages in `columns`, and gives the bytes to send.
    fn append(
        &mut self,
        columns: &mut [PartColumn],
        encoded: impl Iterator<Item = GroupColumn>,
        blocks: usize,
    ) -> Result<Bytes> {
        let (number, mut leaves, mut rest) = (self.parquet.flushed_row_groups().len(), vec![], vec![]);
        for (column, encoded) in columns.iter_mut().zip(encoded) {
            column.uncompressed_bytes += encoded.uncompressed_bytes;
            column.bounds = column
                .bounds
                .into_iter()
                .chain(encoded.bounds)
                .reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
            rest.push((encoded.leaves.len(), encoded.outline));
            leaves.extend(encoded.leaves);
        }
        let (bytes, mut chunks) = row_group(&mut self.parquet, leaves, blocks)?;
        for (column, (leaves, outline)) in columns.iter_mut().zip(rest) {
            column.chunks.push(chunks.drain(..leaves).collect());
            if let Some((pages, chunk)) = outline {
                column
                    .outlines
                    .insert(number, Chunk { offset: self.parquet.bytes_written() as u64, ..chunk });
                self.parquet.write_all(&pages)?;
            }
        }
        Ok(bytes)
    }

    /// Records its footer in `columns`, and gives the bytes to send.
    fn close(&mut self, columns: &mut [PartColumn]) -> Result<Bytes> {
        let start = self.parquet.bytes_written();
        self.parquet.finish()?;
        let bytes = Bytes::from(std::mem::take(self.parquet.inner_mut()));
        let own = &bytes[bytes.len() - (self.parquet.bytes_written() - start)..];
        let footer = (start as u64, (own.len() as u32, crc32fast::hash(own)));
        columns.iter_mut().for_each(|column| column.footer = Some(footer));
        Ok(bytes)
    }

    /// Gives the file's size.
    async fn finish(mut self, footer: Bytes) -> Result<u64> {
        self.upload.put(footer).await?;
        self.upload.finish().await?;
        Ok(self.parquet.bytes_written() as u64)
    }
}
