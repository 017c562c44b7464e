//! Parquet files, several row groups at a time.

use std::fs::File;
use std::io::Read;

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema, TimeUnit};
use futures::{StreamExt, TryStreamExt, stream};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::{ColumnChunkMetaData, FileMetaData, ParquetMetaData};
use parquet::file::reader::{ChunkReader, Length};

use super::int96::{self, Times};
use crate::error::{Result, bail, error};
use crate::format::compression::Compression;
use crate::format::read::blocks::{Emit, in_background};
use crate::format::read::files::RemoteFile;
use crate::format::read::input::Input;
use crate::format::read::typed::{guarded, inferred, note_null_composites};
use crate::format::read::{InputFile, Reader, Structure};
use crate::schema::{Block, Blocks};
use crate::tasks::compute;
use crate::types::{ColumnType, plain_type};

/// Parquet is read from its end, so what cannot seek is held in memory.
#[derive(Clone)]
enum Source {
    File(PathBuf),
    Remote(RemoteFile),
    Bytes(Bytes),
}

impl Source {
    fn of(input: Input) -> Result<Self> {
        if let Input::File(file) = &input {
            match (file, Compression::of_file(&file.name())) {
                (InputFile::Local(path), None) if path.is_file() => return Ok(Self::File(path.into())),
                (InputFile::Remote(file), None) => return Ok(Self::Remote(file.clone())),
                _ => {}
            }
        }
        let mut bytes = vec![];
        input.open()?.read_to_end(&mut bytes)?;
        Ok(Self::Bytes(bytes.into()))
    }

    /// For one thread to read `chunks`.
    fn open<'a>(&self, chunks: impl Iterator<Item = &'a ColumnChunkMetaData>) -> Result<Chunks> {
        Ok(match self {
            Self::File(path) => Chunks::File(Arc::new(File::open(path)?)),
            Self::Remote(file) => {
                let ranges =
                    chunks.map(|chunk| chunk.byte_range()).map(|(start, length)| start..start + length);
                Chunks::Remote(file.prefetched(ranges.collect())?)
            }
            Self::Bytes(bytes) => Chunks::Bytes(bytes.clone()),
        })
    }

    /// With strings as views, which is how they are kept.
    fn metadata(&self) -> Result<ArrowReaderMetadata> {
        let found = ArrowReaderMetadata::load(&self.open([].into_iter())?, ArrowReaderOptions::new())
            .map_err(|cause| error!(Invalid, "it is not a whole Parquet file: {cause}"))?;
        let footer = recounted(found.metadata())?;
        let plain = |field: &Arc<Field>| field.as_ref().clone().with_data_type(plain_type(field.data_type()));
        let schema = Schema::new(found.schema().fields().iter().map(plain).collect::<Vec<_>>());
        let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
        Ok(ArrowReaderMetadata::try_new(Arc::clone(&footer), options)
            .or_else(|_| ArrowReaderMetadata::try_new(footer, ArrowReaderOptions::new()))?)
    }
}

/// A source that is open for reading.
#[derive(Clone)]
enum Chunks {
    File(Arc<File>),
    Remote(RemoteFile),
    Bytes(Bytes),
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        match self {
            Self::File(file) => file.len(),
            Self::Remote(file) => file.len(),
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }
}

impl ChunkReader for Chunks {
    type T = Box<dyn Read>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        Ok(match self {
            Self::File(file) => Box::new(file.get_read(start)?),
            Self::Remote(file) => Box::new(file.get_read(start)?),
            Self::Bytes(bytes) => Box::new(bytes.get_read(start)?),
        })
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        match self {
            Self::File(file) => file.get_bytes(start, length),
            Self::Remote(file) => file.get_bytes(start, length),
            Self::Bytes(bytes) => bytes.get_bytes(start, length),
        }
    }
}

/// With its row groups' count of rows. Some writers leave the file's own at 0, and Parquet's reader then reads none.
fn recounted(footer: &Arc<ParquetMetaData>) -> Result<Arc<ParquetMetaData>> {
    let (file, groups, mut rows) = (footer.file_metadata(), footer.row_groups(), 0_i64);
    for (group, number) in groups.iter().zip(1..) {
        let has_values = group.columns().iter().any(|chunk| chunk.num_values() > 0);
        if group.num_rows() < i64::from(has_values) {
            bail!(
                Invalid,
                "it is a damaged Parquet file: row group {number} counts {} rows",
                group.num_rows()
            );
        }
        rows = rows.saturating_add(group.num_rows());
    }
    if rows == file.num_rows() {
        return Ok(Arc::clone(footer));
    }
    let (pairs, orders) = (file.key_value_metadata().cloned(), file.column_orders().cloned());
    let file = FileMetaData::new(file.version(), rows, None, pairs, file.schema_descr_ptr(), orders);
    Ok(Arc::new(ParquetMetaData::new(file, groups.to_vec())))
}

fn is_int96(chunk: &ColumnChunkMetaData) -> bool {
    chunk.column_type() == PhysicalType::INT96
}

/// For each column, whether it has a NULL list, map or struct. Statistics count an empty list as NULL too, so only the rows tell.
fn null_composites(source: &Source, metadata: &ArrowReaderMetadata) -> Result<Vec<bool>> {
    let (fields, leaves) = (metadata.schema().fields(), metadata.parquet_schema());
    let mut found = vec![false; fields.len()];
    for (number, group) in metadata.metadata().row_groups().iter().enumerate() {
        for leaf in 0..group.num_columns() {
            let column = leaves.get_column_root_idx(leaf);
            let is_first = leaf == 0 || leaves.get_column_root_idx(leaf - 1) != column;
            let own = || {
                (leaf..group.num_columns())
                    .take_while(|other| leaves.get_column_root_idx(*other) == column)
                    .map(|other| group.column(other))
            };
            let may_have_nulls = |chunk: &ColumnChunkMetaData| {
                chunk.statistics().and_then(|known| known.null_count_opt()) != Some(0)
            };
            if is_first
                && !found[column]
                && fields[column].data_type().is_nested()
                && own().any(may_have_nulls)
            {
                let rows =
                    ParquetRecordBatchReaderBuilder::new_with_metadata(source.open(own())?, metadata.clone())
                        .with_projection(ProjectionMask::roots(leaves, [column]))
                        .with_row_groups(vec![number]);
                rows.build()?
                    .try_for_each(|rows| note_null_composites(&rows?, &mut found[column..=column]))?;
            }
        }
    }
    Ok(found)
}

pub(super) fn structure(input: Input) -> Result<Structure> {
    let source = Source::of(input)?;
    let (schema, has_nulls) = guarded("Parquet", || {
        let metadata = source.metadata()?;
        let mut leaves = vec![Times::NONE; metadata.parquet_schema().num_columns()];
        for group in metadata.metadata().row_groups() {
            for (times, chunk) in leaves.iter_mut().zip(group.columns()).filter(|(_, chunk)| is_int96(chunk))
            {
                *times =
                    times.and_chunk(source.open([chunk].into_iter())?, chunk, group.num_rows() as usize)?;
            }
        }
        Ok((int96::coarsened(metadata.schema(), &leaves), null_composites(&source, &metadata)?))
    })?;
    Ok(schema
        .fields()
        .iter()
        .zip(has_nulls)
        .map(|(field, has_nulls)| (field.name().clone(), inferred(&ColumnType::of(field), has_nulls)))
        .collect())
}

/// One row group to read.
struct Group {
    reader: Arc<Reader>,
    metadata: ArrowReaderMetadata,
    /// For each of the file's columns, its position in the structure.
    positions: Arc<[Option<usize>]>,
    number: usize,
}

pub(super) fn read(reader: Reader, input: Input) -> Blocks {
    let blocks = async move {
        let (metadata, source) = compute(|| {
            Source::of(input).and_then(|source| Ok((guarded("Parquet", || source.metadata())?, source)))
        })
        .await?;
        let names: Vec<_> = metadata.schema().fields().iter().map(|field| field.name().as_str()).collect();
        let positions: Arc<[_]> = reader.match_names(&names)?.into();
        let (threads, groups, reader) =
            (reader.threads, metadata.metadata().num_row_groups(), Arc::new(reader));
        let start = move |number| {
            let group = Group {
                reader: Arc::clone(&reader),
                metadata: metadata.clone(),
                positions: Arc::clone(&positions),
                number,
            };
            let source = source.clone();
            let in_group = move |error: crate::Error| error.at(format_args!("row group {}", number + 1));
            std::future::ready(in_background(move |emit| {
                guarded("Parquet", || group.read(&source, emit)).map_err(in_group)
            }))
        };
        Ok::<_, crate::Error>(stream::iter(0..groups).map(start).buffered(threads).flatten())
    };
    stream::once(blocks).try_flatten().boxed()
}

impl Group {
    /// The chunks of the columns to read, each with its place among the file's leaves.
    fn chunks(&self) -> impl Iterator<Item = (usize, &ColumnChunkMetaData)> {
        let (group, schema) =
            (self.metadata.metadata().row_group(self.number), self.metadata.parquet_schema());
        let leaves = group.columns().iter().enumerate();
        leaves.filter(|(leaf, _)| self.positions[schema.get_column_root_idx(*leaf)].is_some())
    }

    fn rows(&self) -> usize {
        self.metadata.metadata().row_group(self.number).num_rows() as usize
    }

    /// The file's metadata, with units that hold this group's INT96 times.
    fn fitted(&self, input: &Chunks) -> Result<ArrowReaderMetadata> {
        let mut leaves = vec![Times::NONE; self.metadata.parquet_schema().num_columns()];
        for (leaf, chunk) in self.chunks().filter(|(_, chunk)| is_int96(chunk)) {
            leaves[leaf] = Times::NONE.and_chunk(input.clone(), chunk, self.rows())?;
            if leaves[leaf].unit != TimeUnit::Nanosecond && leaves[leaf].has_nanoseconds {
                self.reader.warnings.add(format!(
                    "column {} has times outside 1677 to 2262, so digits past microseconds were dropped",
                    chunk.column_path().string()
                ));
            }
        }
        if leaves.iter().all(|times| times.unit == TimeUnit::Nanosecond) {
            return Ok(self.metadata.clone());
        }
        let schema = Arc::new(int96::coarsened(self.metadata.schema(), &leaves));
        let options = ArrowReaderOptions::new().with_schema(schema);
        Ok(ArrowReaderMetadata::try_new(Arc::clone(self.metadata.metadata()), options)?)
    }

    fn batches(&self, source: &Source) -> Result<ParquetRecordBatchReader> {
        let input = source.open(self.chunks().map(|(_, chunk)| chunk))?;
        let wanted = (0..self.positions.len()).filter(|column| self.positions[*column].is_some());
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(input.clone(), self.fitted(&input)?)
            .with_projection(ProjectionMask::roots(self.metadata.parquet_schema(), wanted))
            .with_row_groups(vec![self.number])
            .with_batch_size(self.reader.block_rows);
        Ok(builder.build()?)
    }

    fn read(&self, source: &Source, emit: Emit) -> Result<()> {
        let mut rows = 0;
        for batch in self.batches(source)? {
            let batch = batch?;
            rows += batch.num_rows();
            emit(self.converted(&batch)?)?;
        }
        if rows != self.rows() {
            bail!(Invalid, "it is damaged: it counts {} rows, and has {rows}", self.rows());
        }
        Ok(())
    }

    fn converted(&self, batch: &RecordBatch) -> Result<Block> {
        let given: Vec<_> = batch.schema_ref().fields().iter().map(|field| ColumnType::of(field)).collect();
        self.reader.converted(batch, &given, self.positions.iter().flatten().copied())
    }
}
