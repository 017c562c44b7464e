//! Encodes one column of one row group, with a page for each block.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, FieldRef, Schema};
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::arrow::{ArrowSchemaConverter, PARQUET_FIELD_ID_META_KEY};
use parquet::basic::{Compression, Encoding, Type as PhysicalType, ZstdLevel};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use crate::error::Result;
use crate::members::Members;
use crate::schema::{Codec, Column, ColumnId, Key, Transform};
use crate::syntax::Expression;
use crate::types::{cast, integers, stored_field};

const SAMPLE_ROWS: usize = 1024;

/// How a column is written.
#[derive(Debug)]
pub(crate) struct Encoder {
    pub id: ColumnId,
    pub parquet: TypePtr,
    field: FieldRef,
    codec: Codec,
    is_low_cardinality: bool,
}

pub(crate) fn parquet_schema(fields: Vec<TypePtr>) -> Result<TypePtr> {
    Ok(Arc::new(Type::group_type_builder("schema").with_fields(fields).build()?))
}

impl Encoder {
    /// `fallback` is its codec, as far as it has none.
    pub fn new(column: &Column, fallback: &[Expression]) -> Result<Self> {
        let [own, fallback] = [Codec::new(&column.codec)?, Codec::new(fallback)?];
        let mut field = stored_field(&column.field(), &column.of());
        field.metadata_mut().insert(PARQUET_FIELD_ID_META_KEY.into(), column.id.to_string());
        let schema = ArrowSchemaConverter::new().convert(&Schema::new(vec![field.clone()]))?;
        Ok(Self {
            id: column.id,
            parquet: Arc::clone(&schema.root_schema().get_fields()[0]),
            field: Arc::new(field),
            codec: Codec {
                transform: own.transform.or(fallback.transform),
                compression: own.compression.or(fallback.compression),
            },
            is_low_cardinality: column.of().low_cardinality,
        })
    }

    /// A chunk for each leaf.
    pub fn encode(&self, values: &ArrayRef, block_rows: usize) -> Result<Vec<ArrowColumnChunk>> {
        let values = cast(values, self.field.data_type())?;
        let has_dictionary = self.codec.transform.is_none() && (self.is_low_cardinality || repeats(&values)?);
        let compression = match self.codec.compression {
            Some(compression) => compression,
            None if has_dictionary => Compression::LZ4_RAW,
            None => self.compression_for(&values)?,
        };
        self.encode_with(&values, block_rows, has_dictionary, compression)
    }

    /// LZ4, unless it does little for a sample. Then integers are left as their encoding has packed them, and
    /// strings such as hexadecimal ids get ZSTD, which is slower to decode.
    fn compression_for(&self, values: &ArrayRef) -> Result<Compression> {
        let (is_text, zstd) =
            (values.as_string_view_opt().is_some(), Compression::ZSTD(ZstdLevel::default()));
        if values.len() < 8 * SAMPLE_ROWS || !(is_text || integers::holds(values.data_type())) {
            return Ok(Compression::LZ4_RAW);
        }
        let sizes = |start, rows, compression| -> Result<[i64; 2]> {
            let chunks = self.encode_with(&values.slice(start, rows), rows, false, compression)?;
            let metadata = &chunks[0].close().metadata;
            Ok([metadata.uncompressed_size(), metadata.compressed_size()])
        };
        if is_text {
            let [plain, lz4] = sizes(0, SAMPLE_ROWS, Compression::LZ4_RAW)?;
            let pays = lz4 * 4 > plain * 3 && sizes(0, SAMPLE_ROWS, zstd)?[1] * 4 < lz4 * 3;
            return Ok(if pays { zstd } else { Compression::LZ4_RAW });
        }
        let [plain, lz4] = sizes(values.len() / 2, 4 * SAMPLE_ROWS, Compression::LZ4_RAW)?;
        Ok(if lz4 * 32 > plain * 31 { Compression::UNCOMPRESSED } else { Compression::LZ4_RAW })
    }

    fn encode_with(
        &self,
        values: &ArrayRef,
        block_rows: usize,
        has_dictionary: bool,
        compression: Compression,
    ) -> Result<Vec<ArrowColumnChunk>> {
        let schema = parquet_schema(vec![Arc::clone(&self.parquet)])?;
        let properties = self
            .properties(values, &SchemaDescriptor::new(Arc::clone(&schema)), block_rows)
            .set_compression(compression)
            .set_dictionary_enabled(has_dictionary)
            .build();
        // The factory takes its properties from a file, and these are for this chunk alone.
        let file = SerializedFileWriter::new(std::io::sink(), schema, Arc::new(properties))?;
        let factory =
            ArrowRowGroupWriterFactory::new(&file, Arc::new(Schema::new([Arc::clone(&self.field)])));
        let mut writers = factory.create_column_writers(0)?;
        for start in (0..values.len()).step_by(block_rows) {
            let block = values.slice(start, block_rows.min(values.len() - start));
            for (writer, leaf) in writers.iter_mut().zip(compute_leaves(&self.field, &block)?) {
                writer.write(&leaf)?;
            }
        }
        Ok(writers.into_iter().map(|writer| writer.close()).collect::<Result<_, _>>()?)
    }

    fn properties(
        &self,
        values: &ArrayRef,
        schema: &SchemaDescriptor,
        block_rows: usize,
    ) -> WriterPropertiesBuilder {
        // No limit in bytes may cut a page short of its block.
        let mut properties = WriterProperties::builder()
            .set_data_page_row_count_limit(block_rows)
            .set_write_batch_size(block_rows)
            .set_data_page_size_limit(usize::MAX >> 1)
            .set_dictionary_page_size_limit(usize::MAX >> 1);
        for leaf in schema.columns() {
            let encoding = match (leaf.physical_type(), self.codec.transform) {
                (PhysicalType::INT32 | PhysicalType::INT64, None) if is_scattered(values) => Encoding::PLAIN,
                (PhysicalType::INT32 | PhysicalType::INT64, _) => Encoding::DELTA_BINARY_PACKED,
                (PhysicalType::FLOAT | PhysicalType::DOUBLE, Some(_)) => Encoding::BYTE_STREAM_SPLIT,
                (PhysicalType::BYTE_ARRAY, Some(Transform::Delta)) => Encoding::DELTA_BYTE_ARRAY,
                (PhysicalType::BYTE_ARRAY, _) => Encoding::DELTA_LENGTH_BYTE_ARRAY,
                _ => Encoding::PLAIN,
            };
            // Statistics are for other readers, and those of strings cost more than they give.
            let is_string = leaf.physical_type() == PhysicalType::BYTE_ARRAY;
            let statistics = if is_string { EnabledStatistics::None } else { EnabledStatistics::Chunk };
            properties = properties
                .set_column_encoding(leaf.path().clone(), encoding)
                .set_column_statistics_enabled(leaf.path().clone(), statistics);
        }
        properties
    }
}

/// Whether so few values differ that a dictionary pays, going by a sample.
fn repeats(values: &ArrayRef) -> Result<bool> {
    if values.data_type().is_nested() || matches!(values.data_type(), DataType::Null | DataType::Boolean) {
        return Ok(false);
    }
    let positions = (0..values.len() as u32).step_by(values.len().div_ceil(SAMPLE_ROWS));
    let sample = Key::comparable(&[take(values, &UInt32Array::from_iter_values(positions), None)?])?;
    let distinct = sample.iter().collect::<Members<_>>().len();
    // Integers have deltas to fall back on.
    let is_text = values.as_string_view_opt().is_some() || values.as_binary_view_opt().is_some();
    Ok(distinct * if is_text { 2 } else { 16 } <= sample.num_rows())
}

/// Whether integers spread over so much of their type that deltas would be no shorter.
fn is_scattered(values: &ArrayRef) -> bool {
    integers::bounds(&values.slice(0, values.len().min(1024)))
        .is_some_and(|[least, greatest]| greatest.abs_diff(least) >> 60 > 0)
}
