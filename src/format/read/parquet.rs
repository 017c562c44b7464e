//! Parquet files, several row groups at a time.

use std::fs::File;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema};
use futures::{StreamExt, TryStreamExt, stream};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use parquet::file::reader::ChunkReader;

use super::input::RemoteFile;
use super::{Emit, InputFile, Reader, Structure, in_background};
use crate::environment::compute;
use crate::error::{Result, error};
use crate::format::compression::{Compression, decompressed};
use crate::schema::{Block, Blocks};
use crate::types::{ColumnType, Overflow, plain_type};

/// Parquet is read from its end, so what cannot seek is held in memory.
#[derive(Clone)]
pub(super) enum Source {
    File(PathBuf),
    Remote(RemoteFile),
    Bytes(Bytes),
}

impl Source {
    pub fn of_file(file: &InputFile) -> Result<Self> {
        match (file, Compression::of_file(&file.name())) {
            (InputFile::Local(path), None) if path.is_file() => Ok(Self::File(path.into())),
            (InputFile::Remote(file), None) => Ok(Self::Remote(file.clone())),
            _ => Self::of_stream(file.open()?),
        }
    }

    pub fn of_stream(input: impl Read + Send + 'static) -> Result<Self> {
        let mut bytes = vec![];
        decompressed(input)?.read_to_end(&mut bytes)?;
        Ok(Self::Bytes(bytes.into()))
    }

    /// With strings as views, which is how they are kept.
    fn metadata(&self) -> Result<ArrowReaderMetadata> {
        let found = match self {
            Self::File(path) => ArrowReaderMetadata::load(&File::open(path)?, ArrowReaderOptions::new()),
            Self::Remote(file) => ArrowReaderMetadata::load(file, ArrowReaderOptions::new()),
            Self::Bytes(bytes) => ArrowReaderMetadata::load(bytes, ArrowReaderOptions::new()),
        };
        let found = found.map_err(|cause| error!(Invalid, "it is not a whole Parquet file: {cause}"))?;
        let plain = |field: &Arc<Field>| field.as_ref().clone().with_data_type(plain_type(field.data_type()));
        let schema = Schema::new(found.schema().fields().iter().map(plain).collect::<Vec<_>>());
        let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
        Ok(ArrowReaderMetadata::try_new(Arc::clone(found.metadata()), options).unwrap_or(found))
    }
}

/// The Parquet library panics on some damaged files.
fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(read))
        .unwrap_or_else(|_| Err(error!(Invalid, "it is a damaged Parquet file")))
}

pub(super) fn structure(source: &Source) -> Result<Structure> {
    // Arrow's lists are nullable by habit, and ClickHouse's cannot be.
    let of = |field: &Field| {
        ColumnType::of(field)
            .mapped(&|of| ColumnType { nullable: of.nullable && !of.kind.is_composite(), ..of })
    };
    Ok(guarded(|| source.metadata())?
        .schema()
        .fields()
        .iter()
        .map(|field| (field.name().clone(), of(field)))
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

pub(super) fn read(reader: Reader, open: impl FnOnce() -> Result<Source> + Send + 'static) -> Blocks {
    let blocks = async move {
        let (metadata, source) =
            compute(|| open().and_then(|source| Ok((guarded(|| source.metadata())?, source)))).await?;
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
            std::future::ready(in_background(move |emit| guarded(|| group.read(source, emit))))
        };
        Ok::<_, crate::Error>(stream::iter(0..groups).map(start).buffered(threads).flatten())
    };
    stream::once(blocks).try_flatten().boxed()
}

impl Group {
    fn batches(&self, input: impl ChunkReader + 'static) -> Result<ParquetRecordBatchReader> {
        let wanted = (0..self.positions.len()).filter(|column| self.positions[*column].is_some());
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(input, self.metadata.clone())
            .with_projection(ProjectionMask::roots(self.metadata.parquet_schema(), wanted))
            .with_row_groups(vec![self.number])
            .with_batch_size(self.reader.block_rows);
        Ok(builder.build()?)
    }

    fn read(&self, source: Source, emit: Emit) -> Result<()> {
        let mut batches = match source {
            Source::File(path) => self.batches(File::open(path)?)?,
            Source::Remote(file) => {
                let (leaves, schema) = (
                    self.metadata.metadata().row_group(self.number).columns().iter().enumerate(),
                    self.metadata.parquet_schema(),
                );
                let wanted = leaves
                    .filter(|(leaf, _)| self.positions[schema.get_column_root_idx(*leaf)].is_some())
                    .map(|(_, chunk)| chunk.byte_range());
                self.batches(file.prefetched(wanted.map(|(start, length)| start..start + length).collect())?)?
            }
            Source::Bytes(bytes) => self.batches(bytes)?,
        };
        let outcome = batches.try_for_each(|batch| emit(self.converted(&batch?)?));
        outcome.map_err(|error| error.at(format_args!("row group {}", self.number + 1)))
    }

    fn converted(&self, batch: &RecordBatch) -> Result<Block> {
        let given: Vec<_> = batch.schema_ref().fields().iter().map(|field| ColumnType::of(field)).collect();
        let wanted = self.positions.iter().flatten().map(|at| &self.reader.structure[*at]);
        Block::converted(batch, given.iter().zip(wanted), Overflow::Refuse)
    }
}
