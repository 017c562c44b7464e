//! Encodes one column of one row group, with a page for each block.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parquet::column::writer::ColumnCloseResult;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::arrow::{ArrowSchemaConverter, PARQUET_FIELD_ID_META_KEY};
use parquet::basic::{Compression, Encoding, Type as PhysicalType, ZstdLevel};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{ColumnDescPtr, SchemaDescriptor, Type, TypePtr};

use super::meta::Summary;
use super::outline::{MIN_COLUMN_BYTES, MIN_RATIO, outline_of};
use super::sparse;
use super::variant::{Census, Shredding, Sparse, shred};
use crate::error::Result;
use crate::members::Members;
use crate::schema::{Codec, Column, ColumnId, Key, Transform};
use crate::syntax::Expression;
use crate::types::json::JsonType;
use crate::types::{ColumnType, Kind, Subcolumn, cast, integers, stored_field};

const SAMPLE_ROWS: usize = 1024;

/// How a column is written.
#[derive(Debug)]
pub(crate) struct Encoder {
    pub id: ColumnId,
    /// For a JSON it says only the name, the id and the repetition.
    pub parquet: TypePtr,
    field: FieldRef,
    codec: Codec,
    is_low_cardinality: bool,
    outline: Option<Subcolumn>,
    json: Option<Arc<JsonType>>,
    /// Of a JSON that has been [fitted](Self::fit): its paths, and its Parquet type.
    fitted: OnceLock<(Shredding, TypePtr)>,
}

/// One leaf of a column in one row group.
pub(crate) enum Pages {
    Encoded(ArrowColumnChunk),
    /// Described as if they were a file alone.
    Bytes(Bytes, ColumnCloseResult, Option<Summary>),
}

impl Pages {
    pub fn close(&self) -> &ColumnCloseResult {
        match self {
            Self::Encoded(chunk) => chunk.close(),
            Self::Bytes(_, close, _) => close,
        }
    }
}

pub(crate) fn parquet_schema(fields: Vec<TypePtr>) -> Result<TypePtr> {
    Ok(Arc::new(Type::group_type_builder("schema").with_fields(fields).build()?))
}

pub(super) fn parquet_type(field: &Field) -> Result<TypePtr> {
    let schema = ArrowSchemaConverter::new().convert(&Schema::new(vec![field.clone()]))?;
    Ok(Arc::clone(&schema.root_schema().get_fields()[0]))
}

impl Encoder {
    /// `fallback` is its codec, as far as it has none.
    pub fn new(column: &Column, fallback: &[Expression]) -> Result<Self> {
        let ([own, fallback], of) = ([Codec::new(&column.codec)?, Codec::new(fallback)?], column.of());
        let mut field = stored_field(&column.field(), &of);
        field.metadata_mut().insert(PARQUET_FIELD_ID_META_KEY.into(), column.id.to_string());
        let codec = Codec {
            transform: own.transform.or(fallback.transform),
            compression: own.compression.or(fallback.compression),
        };
        let json = if let Kind::Json(json) = &of.kind { Some(Arc::clone(json)) } else { None };
        Ok(Self {
            id: column.id,
            is_low_cardinality: of.low_cardinality,
            outline: outline_of(&column.field()).filter(|_| json.is_none()),
            json,
            ..Self::of_field(field, codec)?
        })
    }

    fn of_field(field: Field, codec: Codec) -> Result<Self> {
        let (parquet, field) = (parquet_type(&field)?, Arc::new(field));
        Ok(Self {
            id: 0,
            parquet,
            field,
            codec,
            is_low_cardinality: false,
            outline: None,
            json: None,
            fitted: OnceLock::new(),
        })
    }

    pub fn is_json(&self) -> bool {
        self.json.is_some()
    }

    /// For a JSON, settles which paths a part of about so many `rows` shreds, by `census` and by some of its documents.
    /// Only the first call counts.
    pub fn fit(&self, mut census: Census, documents: &[&ArrayRef], rows: u64) -> Result<()> {
        let Some(json) = self.json.as_ref().filter(|_| self.fitted.get().is_none()) else {
            return Ok(());
        };
        let documents =
            documents.iter().map(|texts| cast(texts, &DataType::Utf8View)).collect::<Result<Vec<_>>>()?;
        census.sample(&Vec::from_iter(documents.iter().map(|texts| texts.as_string_view())));
        let shredding = census.shredding(json, rows);
        let parquet = shredding.parquet(&self.parquet)?;
        self.fitted.get_or_init(|| (shredding, parquet));
        Ok(())
    }

    /// The column's Parquet type, and the pages of each leaf.
    pub fn encode(&self, values: &ArrayRef, block_rows: usize) -> Result<(TypePtr, Vec<Pages>)> {
        let values = cast(values, self.field.data_type())?;
        let Some((shredding, parquet)) = self.fitted.get() else {
            let (has_dictionary, compression) = self.choice(&values)?;
            let chunks = self.encode_with(&values, block_rows, has_dictionary, compression)?;
            return Ok((Arc::clone(&self.parquet), chunks.into_iter().map(Pages::Encoded).collect()));
        };
        let schema = SchemaDescriptor::new(parquet_schema(vec![Arc::clone(parquet)])?);
        let leaves = shred(values.as_string_view(), shredding, parquet.is_optional())?
            .into_iter()
            .zip(schema.columns());
        let leaves = leaves.map(|(leaf, column)| self.encode_leaf(&leaf, column, block_rows));
        Ok((Arc::clone(parquet), leaves.collect::<Result<_>>()?))
    }

    fn encode_leaf(&self, leaf: &Sparse, column: &ColumnDescPtr, block_rows: usize) -> Result<Pages> {
        let own = Self::of_field(Field::new("leaf", leaf.values.data_type().clone(), false), self.codec)?;
        let (has_dictionary, compression) = own.choice(&leaf.values)?;
        let properties = own.properties(&leaf.values, std::slice::from_ref(column), block_rows);
        let properties = properties.set_compression(compression).set_dictionary_enabled(has_dictionary);
        let (bytes, close) = sparse::encode(leaf, column, properties.build(), block_rows)?;
        Ok(Pages::Bytes(
            bytes,
            close,
            Some(Summary { values: leaf.rows.len(), bounds: integers::bounds(&leaf.values) }),
        ))
    }

    /// The type and the pages of the outline of `values`, if it pays beside their own `pages`.
    pub fn encode_outline(
        &self,
        values: &ArrayRef,
        pages: &[Pages],
        block_rows: usize,
    ) -> Result<Option<(TypePtr, Pages)>> {
        let bytes =
            |pages: &[Pages]| pages.iter().map(|pages| pages.close().bytes_written as usize).sum::<usize>();
        let Some(outline) = self.outline.as_ref().filter(|_| bytes(pages) >= MIN_COLUMN_BYTES) else {
            return Ok(None);
        };
        let values = outline.accessors()[0].apply(values, &ColumnType::of(outline.field_after(0)))?;
        let (parquet, mut own) =
            Self::of_field(outline.field().clone(), Codec::new(&[])?)?.encode(&values, block_rows)?;
        Ok((bytes(&own) * MIN_RATIO <= bytes(pages)).then(|| (parquet, own.remove(0))))
    }

    /// Whether `values` get a dictionary, and how they are compressed.
    fn choice(&self, values: &ArrayRef) -> Result<(bool, Compression)> {
        let has_dictionary = self.codec.transform.is_none() && (self.is_low_cardinality || repeats(values)?);
        let compression = match self.codec.compression {
            Some(compression) => compression,
            None if has_dictionary => Compression::LZ4_RAW,
            None => self.compression_for(values)?,
        };
        Ok((has_dictionary, compression))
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
            .properties(values, SchemaDescriptor::new(Arc::clone(&schema)).columns(), block_rows)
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
        leaves: &[ColumnDescPtr],
        block_rows: usize,
    ) -> WriterPropertiesBuilder {
        // No limit in bytes may cut a page short of its block.
        let mut properties = WriterProperties::builder()
            .set_data_page_row_count_limit(block_rows)
            .set_write_batch_size(block_rows)
            .set_data_page_size_limit(usize::MAX >> 1)
            .set_dictionary_page_size_limit(usize::MAX >> 1);
        for leaf in leaves {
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
    if values.is_empty()
        || values.data_type().is_nested()
        || matches!(values.data_type(), DataType::Null | DataType::Boolean)
    {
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
