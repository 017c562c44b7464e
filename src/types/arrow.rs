//! The one mapping between ClickHouse's types, Arrow's and Parquet's.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt64Array, make_array,
};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, SchemaRef, TimeUnit};

use super::time::Zone;
use super::{ColumnType, Element, Int, Kind};
use crate::error::Result;

/// Field metadata that names the type, where the Arrow type alone would suggest another.
const TYPE_KEY: &str = "clickhouse.type";
const EXTENSION_KEY: &str = "ARROW:extension:name";
const UUID_EXTENSION: &str = "arrow.uuid";

impl Kind {
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Nothing => DataType::Null,
            Self::Bool => DataType::Boolean,
            Self::Int(Int { signed, bits }) => match (signed, bits) {
                (true, 8) => DataType::Int8,
                (true, 16) => DataType::Int16,
                (true, 32) => DataType::Int32,
                (true, _) => DataType::Int64,
                (false, 8) => DataType::UInt8,
                (false, 16) => DataType::UInt16,
                (false, 32) => DataType::UInt32,
                (false, _) => DataType::UInt64,
            },
            Self::Float32 => DataType::Float32,
            Self::Float64 => DataType::Float64,
            Self::Decimal { precision, scale } => DataType::Decimal128(*precision, *scale as i8),
            Self::String => DataType::Utf8View,
            Self::FixedString(bytes) => DataType::FixedSizeBinary(*bytes),
            Self::Date | Self::Date32 => DataType::Date32,
            Self::DateTime(zone) | Self::DateTime64(_, zone) => {
                let unit = match self.scale() {
                    0 => TimeUnit::Second,
                    3 => TimeUnit::Millisecond,
                    6 => TimeUnit::Microsecond,
                    _ => TimeUnit::Nanosecond,
                };
                DataType::Timestamp(unit, zone.name().map(Into::into))
            }
            Self::Uuid | Self::Ipv6 => DataType::FixedSizeBinary(16),
            Self::Ipv4 => DataType::UInt32,
            Self::Enum(names) => Self::int(names.bits).data_type(),
            Self::Array(element) => DataType::List(element.child("item")),
            Self::Tuple(elements) => DataType::Struct(tuple_fields(elements)),
            Self::Map(entry) => {
                // Arrow takes no key that can be NULL, not even in an empty map.
                let key = Arc::unwrap_or_clone(entry[0].child("key")).with_nullable(entry[0].nullable);
                let entries =
                    Field::new_struct("entries", vec![Arc::new(key), entry[1].child("value")], false);
                DataType::Map(Arc::new(entries), false)
            }
            Self::State(_) => DataType::BinaryView,
            Self::Arrow(data_type) => data_type.clone(),
        }
    }

    /// The widest type with this Arrow form, since nothing says that its values keep to a narrower one.
    fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Null => Self::Nothing,
            DataType::Boolean => Self::Bool,
            _ if data_type.is_integer() => {
                let bits = 8 * data_type.primitive_width().unwrap_or(8) as u8;
                Self::Int(Int { signed: data_type.is_signed_integer(), bits })
            }
            DataType::Float16 | DataType::Float32 => Self::Float32,
            DataType::Float64 => Self::Float64,
            DataType::Decimal32(precision, scale @ 0..)
            | DataType::Decimal64(precision, scale @ 0..)
            | DataType::Decimal128(precision, scale @ 0..) => {
                Self::Decimal { precision: *precision, scale: *scale as u8 }
            }
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Self::String,
            DataType::FixedSizeBinary(bytes) => Self::FixedString(*bytes),
            DataType::Date32 | DataType::Date64 => Self::Date32,
            DataType::Timestamp(unit, zone)
                if let Ok(zone) = zone.as_deref().map(Zone::named).transpose() =>
            {
                let digits = match unit {
                    TimeUnit::Second => 0,
                    TimeUnit::Millisecond => 3,
                    TimeUnit::Microsecond => 6,
                    TimeUnit::Nanosecond => 9,
                };
                Self::DateTime64(digits, zone.unwrap_or(Zone::UNSTATED))
            }
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                Self::array(ColumnType::of(item))
            }
            DataType::Struct(fields) => {
                let is_named =
                    fields.iter().zip(1..).any(|(field, position)| *field.name() != position.to_string());
                let name = |field: &Field| is_named.then(|| field.name().clone());
                Self::Tuple(fields.iter().map(|f| Element { name: name(f), of: ColumnType::of(f) }).collect())
            }
            DataType::Map(entries, _)
                if let DataType::Struct(entry) = entries.data_type()
                    && let [key, value] = &entry[..] =>
            {
                Self::Map(Arc::new([ColumnType::of(key), ColumnType::of(value)]))
            }
            DataType::Dictionary(_, values) => Self::of(values),
            other => Self::Arrow(other.clone()),
        }
    }
}

pub(super) fn tuple_fields(elements: &[Element]) -> Fields {
    let field = |(Element { name, of }, position): (&Element, usize)| {
        of.child(name.clone().unwrap_or_else(|| position.to_string()))
    };
    elements.iter().zip(1..).map(field).collect()
}

impl ColumnType {
    pub fn data_type(&self) -> DataType {
        self.kind.data_type()
    }

    /// Inner fields carry no metadata: it would make Arrow types differ that hold the same values.
    pub(super) fn child(&self, name: impl Into<String>) -> FieldRef {
        Arc::new(Field::new(name, self.data_type(), self.nullable || self.kind == Kind::Nothing))
    }

    pub fn field(&self, name: impl Into<String>) -> Field {
        let mut field = Arc::unwrap_or_clone(self.child(name));
        if self.kind == Kind::Uuid {
            field.metadata_mut().insert(EXTENSION_KEY.into(), UUID_EXTENSION.into());
        }
        if Self::of(&field) != *self {
            field
                .metadata_mut()
                .insert(TYPE_KEY.into(), Self { nullable: false, ..self.clone() }.to_string());
        }
        field
    }

    pub fn of(field: &Field) -> Self {
        let data_type = field.data_type();
        let named = field.metadata().get(TYPE_KEY).and_then(|name| name.parse::<Self>().ok());
        // DataFusion's casts keep the metadata of their input.
        if let Some(named) = named.filter(|named| named.data_type() == *data_type) {
            return Self { nullable: field.is_nullable(), ..named };
        }
        let is_uuid = *data_type == DataType::FixedSizeBinary(16)
            && field.extension_type_name() == Some(UUID_EXTENSION);
        Self {
            kind: if is_uuid { Kind::Uuid } else { Kind::of(data_type) },
            nullable: field.is_nullable(),
            low_cardinality: matches!(data_type, DataType::Dictionary(..)),
        }
    }
}

fn map_children(data_type: &DataType, mut change: impl FnMut(usize, &Field) -> Field) -> DataType {
    match data_type {
        DataType::List(item) => DataType::List(Arc::new(change(0, item))),
        DataType::LargeList(item) => DataType::LargeList(Arc::new(change(0, item))),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(Arc::new(change(0, item)), *size),
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().enumerate().map(|(i, f)| change(i, f)).collect())
        }
        DataType::Map(entries, sorted) => {
            let entry = map_children(entries.data_type(), change);
            DataType::Map(Arc::new(entries.as_ref().clone().with_data_type(entry)), *sorted)
        }
        other => other.clone(),
    }
}

/// The form in which rows are sorted and merged. It has no dictionary or 32-bit offsets to overflow.
pub(crate) fn plain_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
        DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
        _ => map_children(data_type, |_, child| child.clone().with_data_type(plain_type(child.data_type()))),
    }
}

/// The field to give Parquet's writer, so that other readers see the right logical type.
pub(crate) fn stored_field(field: &Field, of: &ColumnType) -> Field {
    let stored = match field.data_type() {
        DataType::Dictionary(_, values) => {
            return stored_field(&field.clone().with_data_type(values.as_ref().clone()), of);
        }
        // Parquet has no time in seconds.
        DataType::Timestamp(TimeUnit::Second, zone) => {
            DataType::Timestamp(TimeUnit::Millisecond, zone.clone())
        }
        DataType::Time32(TimeUnit::Second) => DataType::Time32(TimeUnit::Millisecond),
        nested if nested.is_nested() => {
            let inner = of.children();
            map_children(nested, |position, child| stored_field(child, inner.get(position).unwrap_or(&of)))
        }
        other => plain_type(other),
    };
    let extension = (of.kind == Kind::Uuid).then(|| (EXTENSION_KEY.to_owned(), UUID_EXTENSION.to_owned()));
    Field::new(field.name(), stored, field.is_nullable()).with_metadata(extension.into_iter().collect())
}

/// The size of the values themselves. Arrow's own figure counts all of a buffer that a slice shares.
pub(crate) fn byte_size(array: &dyn Array) -> usize {
    const LENGTH_BYTES: usize = 8;
    let lengths = |views: &[u128]| views.iter().map(|view| *view as u32 as usize + LENGTH_BYTES).sum();
    match array.data_type() {
        DataType::Utf8View => lengths(array.as_string_view().views()),
        DataType::BinaryView => lengths(array.as_binary_view().views()),
        DataType::List(_) | DataType::Map(..) | DataType::Struct(_) => {
            super::disassemble(array).0.iter().map(|child| byte_size(child)).sum::<usize>()
                + array.len() * LENGTH_BYTES
        }
        other if let Some(width) = other.primitive_width() => array.len() * width,
        _ => array.to_data().get_slice_memory_size().unwrap_or(0),
    }
}

/// Unlike Arrow's plain constructor, this also makes a batch without columns.
pub(crate) fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

/// In slices of at most `size` rows.
pub(crate) fn sliced(rows: RecordBatch, size: usize) -> impl Iterator<Item = RecordBatch> {
    (0..rows.num_rows()).step_by(size).map(move |start| rows.slice(start, size.min(rows.num_rows() - start)))
}

pub(crate) fn rows_size(rows: &RecordBatch) -> usize {
    rows.columns().iter().map(|column| byte_size(column)).sum()
}

/// The same values, without the rest of the string buffers that they were taken from.
pub(crate) fn compacted(array: &ArrayRef) -> Result<ArrayRef> {
    Ok(match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        nested if nested.is_nested() => {
            let data = array.to_data();
            let children =
                data.child_data().iter().map(|child| Ok(compacted(&make_array(child.clone()))?.to_data()));
            make_array(data.clone().into_builder().child_data(children.collect::<Result<_>>()?).build()?)
        }
        _ => Arc::clone(array),
    })
}

/// The same values, copied if their buffers are much larger than they are.
pub(crate) fn owned(array: &ArrayRef) -> Result<ArrayRef> {
    let views = if matches!(array.data_type(), DataType::Utf8View | DataType::BinaryView) {
        8 * array.len()
    } else {
        0
    };
    if array.get_buffer_memory_size() <= (byte_size(array) + views) * 9 / 8 + 64 {
        return Ok(Arc::clone(array));
    }
    let mut copy = compacted(&take(array, &UInt64Array::from_iter_values(0..array.len() as u64), None)?)?;
    copy.shrink_to_fit();
    Ok(copy)
}
