//! Reads some of a file's leaf columns in another way than Parquet's reader would.
//!
//! That reader refuses a string that is not UTF-8, does not check the text of a JSON, and drops the months of an interval.
//! So such a leaf is read as plain bytes, from a footer that no longer says what they mean.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayData, AsArray, IntervalMonthDayNanoArray, RecordBatch, make_array,
};
use datafusion::arrow::datatypes::{DataType, FieldRef, IntervalMonthDayNano, IntervalUnit, Schema};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::ConvertedType;
use parquet::file::metadata::{FileMetaData, ParquetMetaData};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use crate::error::{Error, Result, error};
use crate::types::{batch_of, plain_type};

const INTERVAL_BYTES: i32 = 12;

/// `schema` with what `change` makes of each leaf's number and type.
pub(super) fn changed(schema: &Schema, mut change: impl FnMut(usize, &DataType) -> DataType) -> Schema {
    let mut numbers = 0..;
    let mut leaf = |own: &DataType| change(numbers.next().unwrap_or_default(), own);
    Schema::new(Vec::from_iter(schema.fields().iter().map(|field| changed_field(field, &mut leaf))))
}

fn changed_field(field: &FieldRef, change: &mut dyn FnMut(&DataType) -> DataType) -> FieldRef {
    let mut inner = |field| changed_field(field, change);
    let data_type = match field.data_type() {
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::ListView(item) => DataType::ListView(inner(item)),
        DataType::LargeListView(item) => DataType::LargeListView(inner(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(inner(item), *size),
        DataType::Map(entries, is_sorted) => DataType::Map(inner(entries), *is_sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        leaf => change(leaf),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// For each leaf, whether it is text.
pub(super) fn texts(schema: &Schema) -> Vec<bool> {
    let mut found = vec![];
    changed(schema, |_, own| {
        found.push(plain_type(own) == DataType::Utf8View);
        own.clone()
    });
    found
}

pub(super) fn not_text(path: &str) -> Error {
    error!(
        Invalid,
        "column {path} is not valid UTF-8, which a String must be: read it as VARBINARY, which holds any bytes"
    )
    .advising("a file's structure can say so, and a greater input_format_max_rows_to_read_for_schema_inference finds it")
}

/// How to read a file so that no leaf is misread.
pub(super) struct Reading {
    pub metadata: ArrowReaderMetadata,
    /// That of the batches once they are [`restored`].
    pub schema: Schema,
}

impl Reading {
    /// The leaves of text that it `keeps_bytes` of become binary.
    pub fn new(found: &ArrowReaderMetadata, keeps_bytes: impl Fn(usize) -> bool) -> Result<Self> {
        let (file, leaves) = (found.metadata().file_metadata(), found.parquet_schema().columns());
        // Arrow's writers leave at 0 what their own type of interval lacks.
        let is_from_arrow =
            file.key_value_metadata().into_iter().flatten().any(|pair| pair.key == ARROW_SCHEMA_META_KEY);
        let (mut is_plain, mut wanted) = (vec![], vec![]);
        let read = changed(found.schema(), |leaf, own| {
            let is_checked = leaves.get(leaf).is_none_or(|leaf| leaf.converted_type() == ConvertedType::UTF8);
            let (read, result) = match plain_type(own) {
                DataType::Utf8View if keeps_bytes(leaf) => (DataType::BinaryView, DataType::BinaryView),
                DataType::Utf8View if !is_checked => (DataType::BinaryView, DataType::Utf8View),
                DataType::Interval(_) if !is_from_arrow => (
                    DataType::FixedSizeBinary(INTERVAL_BYTES),
                    DataType::Interval(IntervalUnit::MonthDayNano),
                ),
                _ => (own.clone(), own.clone()),
            };
            is_plain.push(read != *own);
            wanted.push(result);
            read
        });
        let schema = changed(found.schema(), |leaf, _| wanted[leaf].clone());
        if !is_plain.contains(&true) {
            return Ok(Self { metadata: found.clone(), schema });
        }
        let root = unannotated(&found.parquet_schema().root_schema_ptr(), &mut is_plain.into_iter())?;
        let file = FileMetaData::new(
            file.version(),
            file.num_rows(),
            None,
            None,
            Arc::new(SchemaDescriptor::new(root)),
            None,
        );
        let footer = Arc::new(ParquetMetaData::new(file, found.metadata().row_groups().to_vec()));
        let options = ArrowReaderOptions::new().with_schema(Arc::new(read));
        Ok(Self { metadata: ArrowReaderMetadata::try_new(footer, options)?, schema })
    }
}

fn unannotated(own: &TypePtr, is_plain: &mut std::vec::IntoIter<bool>) -> Result<TypePtr> {
    Ok(Arc::new(match own.as_ref() {
        Type::GroupType { basic_info, fields } => Type::GroupType {
            basic_info: basic_info.clone(),
            fields: fields.iter().map(|field| unannotated(field, is_plain)).collect::<Result<_>>()?,
        },
        Type::PrimitiveType { basic_info, physical_type, type_length, .. } => {
            if is_plain.next() != Some(true) {
                return Ok(Arc::clone(own));
            }
            Type::primitive_type_builder(own.name(), *physical_type)
                .with_repetition(basic_info.repetition())
                .with_length(*type_length)
                .with_id(basic_info.has_id().then(|| basic_info.id()))
                .build()?
        }
    }))
}

/// `rows` with the text and the intervals of `schema` in place of their bytes.
pub(super) fn restored(rows: RecordBatch, schema: &Arc<Schema>) -> Result<RecordBatch> {
    let mut columns = rows.columns().to_vec();
    for (values, field) in columns.iter_mut().zip(schema.fields()) {
        if values.data_type() != field.data_type() {
            *values = make_array(restored_values(values.to_data(), field.data_type(), field.name())?);
        }
    }
    batch_of(schema, columns, rows.num_rows())
}

fn restored_values(values: ArrayData, to: &DataType, name: &str) -> Result<ArrayData> {
    Ok(match to {
        _ if values.data_type() == to => values,
        DataType::Utf8View => {
            let bytes = make_array(values).as_binary_view().clone();
            bytes.to_string_view().map_err(|_| not_text(name))?.into_data()
        }
        DataType::Interval(_) => {
            let interval = |bytes: &[u8]| {
                let [months, days, millis] = [0, 1, 2].map(|at| i32::from_le_bytes(bytes.as_chunks().0[at]));
                IntervalMonthDayNano::new(months, days, i64::from(millis.cast_unsigned()) * 1_000_000)
            };
            let bytes = make_array(values);
            let intervals = bytes.as_fixed_size_binary().iter().map(|bytes| bytes.map(interval));
            intervals.collect::<IntervalMonthDayNanoArray>().into_data()
        }
        _ => {
            let wanted = ArrayData::new_empty(to);
            let children = (values.child_data().iter().zip(wanted.child_data()))
                .map(|(child, wanted)| restored_values(child.clone(), wanted.data_type(), name))
                .collect::<Result<_>>()?;
            values.into_builder().data_type(to.clone()).child_data(children).build()?
        }
    })
}
