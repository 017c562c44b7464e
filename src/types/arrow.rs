//! The one mapping between ClickHouse's types, Arrow's and Parquet's.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, ListArray, MapArray, StructArray};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, TimeUnit};

use super::arrays::{item_of, map_children, plain_type};
use super::cast::cast;
use super::column_type::{ColumnType, Element, Kind};
use super::interval;
use super::scalar::{Scalar, find_scalar, with_scalar};
use crate::error::{Result, bail};

/// Field metadata that names the type, where the Arrow type alone would suggest another.
const TYPE_KEY: &str = "clickhouse.type";
const EXTENSION_KEY: &str = "ARROW:extension:name";

impl Kind {
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Array(element) => DataType::List(element.child("item")),
            Self::Tuple(elements) => DataType::Struct(tuple_fields(elements)),
            Self::Map(entry) => {
                // Arrow takes no key that can be NULL, not even in an empty map.
                let key = Arc::unwrap_or_clone(entry[0].child("key")).with_nullable(entry[0].nullable);
                let entries =
                    Field::new_struct("entries", vec![Arc::new(key), entry[1].child("value")], false);
                DataType::Map(Arc::new(entries), false)
            }
            _ => with_scalar!(self, scalar => scalar.data_type(), unreachable!("matched above")),
        }
    }

    /// The field metadata that names its Arrow extension, if it has one.
    fn extension(&self) -> Option<(String, String)> {
        with_scalar!(self, scalar => scalar.extension(), None).map(|name| (EXTENSION_KEY.into(), name.into()))
    }

    /// ClickHouse's type for the values of an Arrow type, where [`Self::of`] keeps Arrow's because earlier tables have it.
    pub fn adopted(&self) -> Self {
        let digits = |unit: &TimeUnit| 3 * *unit as u8;
        match self {
            Self::Arrow(bytes) if bytes.is_binary() => Self::Bytes,
            Self::Arrow(DataType::Decimal256(precision, scale)) => {
                Self::decimal((*precision).into(), (*scale).into()).unwrap_or_else(|_| self.clone())
            }
            Self::Arrow(DataType::Time32(TimeUnit::Second)) => Self::Time,
            Self::Arrow(DataType::Time32(unit) | DataType::Time64(unit)) => Self::Time64(digits(unit)),
            other => other.clone(),
        }
    }

    /// An Array, Tuple or Map from its children. A Tuple has no use for `offsets`.
    pub fn assemble(
        &self,
        mut children: Vec<ArrayRef>,
        offsets: OffsetBuffer<i32>,
        rows: usize,
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef> {
        Ok(match (self, &self.data_type()) {
            (Self::Tuple(elements), _) => {
                Arc::new(StructArray::try_new_with_length(tuple_fields(elements), children, nulls, rows)?)
            }
            (_, DataType::List(item)) => {
                Arc::new(ListArray::try_new(Arc::clone(item), offsets, children.remove(0), nulls)?)
            }
            (_, DataType::Map(entries, _)) if let DataType::Struct(fields) = entries.data_type() => {
                let pairs = StructArray::try_new(fields.clone(), children, None)?;
                Arc::new(MapArray::try_new(Arc::clone(entries), offsets, pairs, nulls, false)?)
            }
            _ => bail!(Invalid, "{self} is not an Array, Tuple or Map"),
        })
    }

    /// The widest type with this Arrow form, since nothing says that its values keep to a narrower one.
    pub(super) fn of(data_type: &DataType) -> Self {
        match data_type {
            list if let Some(item) = item_of(list) => Self::array(ColumnType::of(item)),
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
            DataType::RunEndEncoded(_, values) => Self::of(values.data_type()),
            other => find_scalar!(T => T::of_arrow(other)).unwrap_or_else(|| Self::Arrow(other.clone())),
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
        field.metadata_mut().extend(self.kind.extension());
        if Self::of(&field) != *self {
            field
                .metadata_mut()
                .insert(TYPE_KEY.into(), Self { nullable: false, ..self.clone() }.to_string());
        }
        field
    }

    pub fn adopted(&self) -> Self {
        self.mapped(&|of| Self { kind: of.kind.adopted(), ..of })
    }

    /// The type that a file for other programs gets in its place.
    pub fn exported(&self) -> Self {
        self.mapped(&|of| {
            let is_text = with_scalar!(&of.kind, scalar => scalar.is_exported_as_text(), false);
            if is_text { Kind::String.nullable_if(of.nullable) } else { of }
        })
    }

    pub fn of(field: &Field) -> Self {
        let data_type = field.data_type();
        let named = field.metadata().get(TYPE_KEY).and_then(|name| name.parse::<Self>().ok());
        // DataFusion's casts keep the metadata of their input.
        if let Some(named) = named.filter(|named| named.data_type() == *data_type) {
            return Self { nullable: field.is_nullable() || named.kind.is_mixed(), ..named };
        }
        let marked =
            field.extension_type_name().and_then(|name| find_scalar!(T => T::of_extension(name, data_type)));
        let kind = marked.unwrap_or_else(|| Kind::of(data_type));
        let is_encoded = matches!(data_type, DataType::Dictionary(..) | DataType::RunEndEncoded(..));
        Self { nullable: field.is_nullable(), low_cardinality: is_encoded && !kind.is_composite(), kind }
    }
}

/// `array` in the Arrow form that `of` has by itself. A table made in Rust may hold another.
pub(super) fn natural(array: &ArrayRef, of: &ColumnType) -> Result<ArrayRef> {
    let data_type = of.data_type();
    if *array.data_type() == data_type { Ok(Arc::clone(array)) } else { cast(array, &data_type) }
}

/// The field to give Parquet's writer, so that other readers see the right logical type.
pub(crate) fn stored_field(field: &Field, of: &ColumnType) -> Field {
    let stored = match field.data_type() {
        encoded @ (DataType::Dictionary(..)
        | DataType::RunEndEncoded(..)
        | DataType::ListView(_)
        | DataType::LargeListView(_)) => {
            return stored_field(&field.clone().with_data_type(plain_type(encoded)), of);
        }
        DataType::Interval(unit) => DataType::Struct(interval::stored_fields(*unit)),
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
    Field::new(field.name(), stored, field.is_nullable())
        .with_metadata(of.kind.extension().into_iter().collect())
}
