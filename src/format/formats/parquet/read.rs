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
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::{ColumnChunkMetaData, FileMetaData, ParquetMetaData};
use parquet::file::reader::{ChunkReader, Length};

use super::int96::{self, Times};
use super::leaves::{self, Reading};
use super::strings;
use crate::error::{Result, bail, error};
use crate::format::compression::Compression;
use crate::format::read::blocks::{Emit, in_background};
use crate::format::read::files::RemoteFile;
use crate::format::read::input::Input;
use crate::format::read::typed::{guarded, inferred, note_null_composites};
use crate::format::read::{InputFile, Reader, Structure};
use crate::schema::{Block, Blocks};
use crate::tasks::compute;
use crate::types::{ColumnType, Kind, plain_type};
use crate::types::{batch_of, with_inherited_nulls};

/// A file with no more text than this is searched whole for what is not UTF-8.
const SMALL_FILE_STRINGS: i64 = 1_000_000;
const SMALL_FILE_TEXT_BYTES: i64 = 32 << 20;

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

/// For each leaf, whether it has a string that is not UTF-8 in the first `sample` rows.
fn leaves_with_bytes(
    source: &Source,
    metadata: &ArrowReaderMetadata,
    mut sample: usize,
) -> Result<Vec<bool>> {
    let (groups, is_text) = (metadata.metadata().row_groups(), leaves::texts(metadata.schema()));
    let text_chunks = |group: usize| {
        let chunks = groups[group].columns().iter().enumerate();
        chunks.zip(&is_text).filter(|(_, is_text)| **is_text).map(|(chunk, _)| chunk)
    };
    let total = |size: fn(&ColumnChunkMetaData) -> i64| {
        (0..groups.len()).flat_map(text_chunks).map(|(_, chunk)| size(chunk)).fold(0, i64::saturating_add)
    };
    if total(ColumnChunkMetaData::num_values) <= SMALL_FILE_STRINGS
        && total(ColumnChunkMetaData::uncompressed_size) <= SMALL_FILE_TEXT_BYTES
    {
        sample = usize::MAX;
    }
    let mut found = vec![false; is_text.len()];
    for (number, group) in groups.iter().enumerate() {
        if sample == 0 {
            break;
        }
        let (input, rows) =
            (source.open(text_chunks(number).map(|(_, chunk)| chunk))?, group.num_rows() as usize);
        for (leaf, chunk) in text_chunks(number) {
            found[leaf] = found[leaf] || strings::has_bytes(input.clone(), chunk, rows, sample)?;
        }
        sample = sample.saturating_sub(rows);
    }
    Ok(found)
}

pub(super) fn structure(reader: &Reader, input: Input) -> Result<Structure> {
    let source = Source::of(input)?;
    let (schema, has_nulls, with_bytes) = guarded("Parquet", || {
        let metadata = source.metadata()?;
        let mut leaves = vec![Times::NONE; metadata.parquet_schema().num_columns()];
        for group in metadata.metadata().row_groups() {
            for (times, chunk) in leaves.iter_mut().zip(group.columns()).filter(|(_, chunk)| is_int96(chunk))
            {
                *times =
                    times.and_chunk(source.open([chunk].into_iter())?, chunk, group.num_rows() as usize)?;
            }
        }
        let sample = reader.settings.input_format_max_rows_to_read_for_schema_inference as usize;
        let has_bytes = leaves_with_bytes(&source, &metadata, sample)?;
        let has_nulls = null_composites(&source, &Reading::new(&metadata, |_| true)?.metadata)?;
        let schema = int96::coarsened(&Reading::new(&metadata, |leaf| has_bytes[leaf])?.schema, &leaves);
        let with_bytes = (0..has_bytes.len()).filter(|leaf| has_bytes[*leaf]);
        let columns = with_bytes.map(|leaf| metadata.parquet_schema().get_column_root_idx(leaf));
        Ok((schema, has_nulls, Vec::from_iter(columns)))
    })?;
    let column = |(at, field): (usize, &Arc<Field>)| {
        let of = inferred(&ColumnType::of(field), has_nulls[at]);
        (field.name().clone(), if with_bytes.contains(&at) { of.adopted() } else { of })
    };
    Ok(schema.fields().iter().enumerate().map(column).collect())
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

    /// Whether the strings of a leaf go to a column that takes any bytes.
    fn keeps_bytes(&self, leaf: usize) -> bool {
        let takes_bytes = |of: &ColumnType| matches!(of.kind.adopted(), Kind::Bytes | Kind::FixedString(_));
        self.positions[self.metadata.parquet_schema().get_column_root_idx(leaf)]
            .is_some_and(|at| self.reader.structure[at].1.contains(&takes_bytes))
    }

    /// Parquet's reader names neither the column of a string that is not UTF-8, nor what to do.
    fn explained(&self, failure: crate::Error, input: &Chunks) -> crate::Error {
        let is_text = leaves::texts(self.metadata.schema());
        let has_bytes = |(leaf, chunk): &(usize, &ColumnChunkMetaData)| {
            is_text.get(*leaf) == Some(&true)
                && !self.keeps_bytes(*leaf)
                && strings::has_bytes(input.clone(), chunk, self.rows(), usize::MAX).unwrap_or(false)
        };
        self.chunks()
            .find(has_bytes)
            .map_or(failure, |(_, chunk)| leaves::not_text(&chunk.column_path().string()))
    }

    fn read(&self, source: &Source, emit: Emit) -> Result<()> {
        let input = source.open(self.chunks().map(|(_, chunk)| chunk))?;
        let wanted = Vec::from_iter((0..self.positions.len()).filter(|at| self.positions[*at].is_some()));
        let reading = Reading::new(&self.fitted(&input)?, |leaf| self.keeps_bytes(leaf))?;
        let (schema, mut rows) = (Arc::new(reading.schema.project(&wanted)?), 0);
        let batches = ParquetRecordBatchReaderBuilder::new_with_metadata(input.clone(), reading.metadata)
            .with_projection(ProjectionMask::roots(self.metadata.parquet_schema(), wanted))
            .with_row_groups(vec![self.number])
            .with_batch_size(self.reader.block_rows);
        for batch in batches.build()? {
            let batch = batch.map_err(|cause| self.explained(cause.into(), &input))?;
            rows += batch.num_rows();
            let columns = batch.columns().iter().cloned().map(with_inherited_nulls).collect::<Result<_>>()?;
            let batch = batch_of(batch.schema_ref(), columns, batch.num_rows())?;
            emit(self.converted(&leaves::restored(batch, &schema)?)?)?;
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
