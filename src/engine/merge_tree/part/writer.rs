//! Writes sorted rows as a part, a few row groups at a time.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat, concat_batches, take_record_batch};
use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};
use object_store::buffered::BufWriter;
use parquet::arrow::arrow_writer::ArrowColumnChunk;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use tokio::io::AsyncWriteExt;
use tokio::sync::OnceCell;

use super::encode::{Encoder, parquet_schema};
use super::marks::{GroupShape, Marks};
use super::meta::{Chunk, Compressor};
use super::{PartColumn, PartData, PartMeta, Partition, meta_file, parquet_file};
use crate::engine::merge_tree::prune::Index;
use crate::engine::merge_tree::write::Write;
use crate::error::{Result, bail};
use crate::schema::Column;
use crate::storage::{ObjectId, envelope};
use crate::types::{byte_size, compacted, integers, rows_size};

const GROUP_ROWS: usize = 128 << 10;
const GROUP_BYTES: usize = 64 << 20;
/// Parquet numbers row groups with 15 bits.
const MAX_GROUPS: usize = 16 << 10;
/// Sizes are measured in steps of this many rows.
const STEP_ROWS: usize = 1024;

struct EncodedColumn {
    leaves: Vec<ArrowColumnChunk>,
    bytes: usize,
    bounds: Option<[i128; 2]>,
}

struct EncodedGroup {
    shape: GroupShape,
    columns: Vec<EncodedColumn>,
    /// The primary key of each granule's first row, and then of the last row.
    keys: Vec<ArrayRef>,
}

/// A Parquet file that is sent on as it grows.
struct File {
    parquet: SerializedFileWriter<Vec<u8>>,
    upload: BufWriter,
}

pub(crate) struct PartWriter<'a> {
    write: &'a Write,
    object: ObjectId,
    encoders: Arc<[Encoder]>,
    is_wide: bool,
    group_rows: usize,
    /// Slices of what has been given and not yet cut into a row group.
    pending: Vec<(RecordBatch, Range<usize>)>,
    pending_rows: usize,
    pending_bytes: usize,
    encoding: VecDeque<BoxFuture<'static, Result<EncodedGroup>>>,
    files: Vec<File>,
    columns: Vec<PartColumn>,
    shapes: Vec<GroupShape>,
    keys: Vec<Vec<ArrayRef>>,
}

fn parquet_writer(encoders: &[Encoder]) -> Result<SerializedFileWriter<Vec<u8>>> {
    let schema = parquet_schema(encoders.iter().map(|encoder| Arc::clone(&encoder.parquet)).collect())?;
    Ok(SerializedFileWriter::new(vec![], schema, Arc::new(WriterProperties::default()))?)
}

impl<'a> PartWriter<'a> {
    /// `columns` start with the table's stored ones. `rows` and `bytes` are what it will be given.
    pub fn new(write: &'a Write, columns: &[Column], rows: u64, bytes: u64) -> Result<Self> {
        let encoders: Arc<[Encoder]> = columns.iter().map(Encoder::new).collect::<Result<_>>()?;
        let (object, is_wide) = (write.new_object(), write.schema().settings.is_wide(rows, bytes));
        let file = |encoders: &[Encoder]| {
            let upload = write.upload(parquet_file(object, is_wide.then_some(encoders[0].id)));
            Ok(File { parquet: parquet_writer(encoders)?, upload })
        };
        let column = |column: &Column| PartColumn {
            id: column.id,
            uncompressed_bytes: 0,
            bounds: None,
            chunks: vec![],
        };
        Ok(Self {
            files: encoders
                .chunks(if is_wide { 1 } else { encoders.len() })
                .map(file)
                .collect::<Result<_>>()?,
            columns: columns.iter().map(column).collect(),
            group_rows: GROUP_ROWS.max(rows as usize / MAX_GROUPS),
            pending: vec![],
            pending_rows: 0,
            pending_bytes: 0,
            encoding: VecDeque::new(),
            shapes: vec![],
            keys: vec![],
            write,
            object,
            encoders,
            is_wide,
        })
    }

    pub async fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        self.pending.push((rows.clone(), 0..0));
        for start in (0..rows.num_rows()).step_by(STEP_ROWS) {
            let step = rows.slice(start, STEP_ROWS.min(rows.num_rows() - start));
            if let Some((_, taken)) = self.pending.last_mut() {
                taken.end += step.num_rows();
            }
            self.pending_rows += step.num_rows();
            self.pending_bytes += rows_size(&step);
            if self.pending_rows >= self.group_rows || self.pending_bytes >= GROUP_BYTES {
                self.cut_group(false);
                self.append_until(self.write.workers.count).await?;
            }
        }
        Ok(())
    }

    /// Starts to encode the pending rows. The last batch stays listed, as `write` may be amid it.
    fn cut_group(&mut self, is_last: bool) {
        let shape =
            GroupShape::cut(self.pending_rows, self.pending_bytes, is_last, &self.write.schema().settings);
        if shape.rows == 0 {
            return;
        }
        let (mut slices, mut wanted) = (vec![], shape.rows);
        for (rows, range) in &mut self.pending {
            let length = range.len().min(wanted);
            slices.extend((length > 0).then(|| rows.slice(range.start, length)));
            range.start += length;
            wanted -= length;
        }
        let used_up = self.pending.iter().take_while(|(_, range)| range.start == range.end).count();
        self.pending.drain(..used_up.min(self.pending.len() - 1));
        self.pending_rows -= shape.rows;
        self.pending_bytes =
            self.pending.iter().map(|(rows, range)| rows_size(&rows.slice(range.start, range.len()))).sum();

        let (encoders, schema) = (Arc::clone(&self.encoders), Arc::clone(self.write.schema()));
        let encode = move || {
            let rows = concat_batches(slices[0].schema_ref(), &slices)?;
            let column = |(encoder, values): (&Encoder, &ArrayRef)| {
                let leaves = encoder.encode(values, shape.block_rows)?;
                Ok(EncodedColumn { leaves, bytes: byte_size(values), bounds: integers::bounds(values) })
            };
            let marked = (0..shape.rows).step_by(shape.granule_rows).chain([shape.rows - 1]);
            let marked =
                take_record_batch(&rows, &UInt32Array::from_iter_values(marked.map(|row| row as u32)))?;
            let keys = schema.primary_key.evaluate(&marked)?.iter().map(compacted).collect::<Result<_>>()?;
            Ok(EncodedGroup {
                shape,
                columns: encoders.iter().zip(rows.columns()).map(column).collect::<Result<_>>()?,
                keys,
            })
        };
        self.encoding.push_back(self.write.workers.run(encode).boxed());
    }

    /// Appends row groups in order until no more than `in_flight` are being encoded.
    async fn append_until(&mut self, in_flight: usize) -> Result<()> {
        while self.encoding.len() > in_flight
            && let Some(group) = self.encoding.pop_front()
        {
            let EncodedGroup { shape, columns, keys } = group.await?;
            let (per_file, mut encoded) = (self.columns.len() / self.files.len(), columns.into_iter());
            for (file, columns) in self.files.iter_mut().zip(self.columns.chunks_mut(per_file)) {
                let bytes = file.append(columns, encoded.by_ref().take(per_file), shape.blocks())?;
                file.upload.put(bytes).await?;
            }
            self.shapes.push(shape);
            self.keys.push(keys);
        }
        Ok(())
    }

    fn index(&self) -> Result<Option<Index>> {
        let Some(last) = self.keys.last().filter(|last| !last.is_empty()) else { return Ok(None) };
        let element = |at: usize| {
            let starts = self.keys.iter().map(|keys| keys[at].slice(0, keys[at].len() - 1));
            let all: Vec<_> = starts.chain([last[at].slice(last[at].len() - 1, 1)]).collect();
            concat(&all.iter().map(AsRef::as_ref).collect::<Vec<_>>())
        };
        Index::new((0..last.len()).map(element).collect::<Result<_, _>>()?).map(Some)
    }

    /// It must have been given a row.
    pub async fn finish(mut self, partition: Partition) -> Result<Arc<PartData>> {
        self.cut_group(true);
        self.append_until(0).await?;
        let meta = PartMeta {
            index: self.index()?,
            marks: Marks::from(self.shapes.clone()),
            columns: self.columns,
            schema: parquet_writer(&self.encoders)?.into_inner()?.into(),
            fields: Default::default(),
        };
        let sealed = envelope::seal(PartMeta::KIND, &meta)?;
        let files = try_join_all(self.files.into_iter().map(File::finish));
        let (sizes, ()) = futures::try_join!(files, self.write.put(meta_file(self.object), sealed.clone()))?;
        Ok(Arc::new(PartData {
            object: self.object,
            partition,
            wide: self.encoders.iter().map(|encoder| encoder.id).filter(|_| self.is_wide).collect(),
            rows: self.shapes.iter().map(|shape| shape.rows as u64).sum(),
            granules: meta.marks.granules as u64,
            bytes_on_disk: sizes.iter().sum::<u64>() + sealed.len() as u64,
            compressed_bytes: meta.columns.iter().map(PartColumn::bytes_on_disk).sum(),
            uncompressed_bytes: meta.columns.iter().map(|column| column.uncompressed_bytes).sum(),
            uuid: self.write.part_uuid(),
            meta: OnceCell::new_with(Some(Arc::new(meta))),
        }))
    }
}

impl File {
    /// Adds a row group, records its pages in `columns`, and gives the bytes to send.
    fn append(
        &mut self,
        columns: &mut [PartColumn],
        encoded: impl Iterator<Item = EncodedColumn>,
        blocks: usize,
    ) -> Result<Bytes> {
        let number = self.parquet.flushed_row_groups().len();
        let (mut group, mut page_sizes) = (self.parquet.next_row_group()?, vec![]);
        for (position, (column, encoded)) in columns.iter_mut().zip(encoded).enumerate() {
            column.uncompressed_bytes += encoded.bytes as u64;
            column.bounds = column
                .bounds
                .into_iter()
                .chain(encoded.bounds)
                .reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
            column.chunks.push(vec![]);
            for leaf in encoded.leaves {
                let pages = leaf.close().offset_index.iter().flat_map(|index| index.page_locations());
                page_sizes
                    .push((position, pages.map(|page| page.compressed_page_size as u32).collect::<Vec<_>>()));
                leaf.append_to_row_group(&mut group)?;
            }
        }
        let written = group.close()?;
        self.parquet.flush()?;
        let bytes = Bytes::from(std::mem::take(self.parquet.inner_mut()));
        let first_byte = self.parquet.bytes_written() - bytes.len();
        for (chunk, (position, sizes)) in written.columns().iter().zip(page_sizes) {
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
            let chunk = Chunk { offset, compressor: Compressor::of(chunk.compression())?, dictionary, pages };
            columns[position].chunks[number].push(chunk);
        }
        Ok(bytes)
    }

    /// Gives the file's size.
    async fn finish(mut self) -> Result<u64> {
        self.parquet.finish()?;
        self.upload.put(std::mem::take(self.parquet.inner_mut()).into()).await?;
        self.upload.shutdown().await?;
        Ok(self.parquet.bytes_written() as u64)
    }
}
