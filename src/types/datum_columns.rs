//! Takes a column apart into [`Datum`]s, and makes one of them.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BinaryViewArray, FixedSizeBinaryArray, Float64Array, new_null_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Decimal256Type, Field, Float64Type};

use super::arrays::disassemble;
use super::arrow::natural;
use super::cast::cast;
use super::column_type::{ColumnType, Kind};
use super::convert::convert;
use super::datum::Datum;
use super::overflow::Overflow;
use super::scalar::bfloat16::truncated;
use super::{integers, wide};
use crate::error::{Result, error};

impl Datum {
    pub fn read(array: &ArrayRef) -> Result<Vec<Self>> {
        let array = &natural(array, &ColumnType::of(&Field::new("", array.data_type().clone(), true)))?;
        let bytes = |bytes: Option<&[u8]>| Self::Bytes(bytes.unwrap_or_default().into());
        let mut values: Vec<Self> = match array.data_type() {
            DataType::Null => vec![Self::Null; array.len()],
            DataType::Utf8View => {
                array.as_string_view().iter().map(|text| bytes(text.map(str::as_bytes))).collect()
            }
            DataType::BinaryView => array.as_binary_view().iter().map(bytes).collect(),
            DataType::FixedSizeBinary(_) => array.as_fixed_size_binary().iter().map(bytes).collect(),
            DataType::Float32 | DataType::Float64 => cast(array, &DataType::Float64)?
                .as_primitive::<Float64Type>()
                .values()
                .iter()
                .copied()
                .map(Self::float)
                .collect(),
            DataType::Decimal256(..) => {
                let ordered = |value| Self::Bytes(wide::to_ordered(value, &Kind::Nothing).into());
                array.as_primitive::<Decimal256Type>().values().iter().copied().map(ordered).collect()
            }
            DataType::Struct(_) => Self::rows(&disassemble(array).0, array.len())?,
            DataType::List(_) | DataType::Map(..) => {
                let (children, offsets) = disassemble(array);
                let mut items = Self::rows_or_values(&children, children[0].len())?.into_iter();
                offsets.lengths().map(|length| Self::List(items.by_ref().take(length).collect())).collect()
            }
            other if integers::holds(other) => {
                integers::read(array)?.into_iter().map(Self::Integer).collect()
            }
            other => Self::read(&cast(
                array,
                if other.is_binary() { &DataType::BinaryView } else { &DataType::Utf8View },
            )?)?,
        };
        if let Some(nulls) = array.nulls() {
            (!nulls.inner()).set_indices().for_each(|row| values[row] = Self::Null);
        }
        Ok(values)
    }

    /// A list for each row of `columns`.
    pub fn rows(columns: &[ArrayRef], rows: usize) -> Result<Vec<Self>> {
        let mut columns =
            columns.iter().map(|column| Ok(Self::read(column)?.into_iter())).collect::<Result<Vec<_>>>()?;
        Ok((0..rows).map(|_| Self::List(columns.iter_mut().filter_map(Iterator::next).collect())).collect())
    }

    pub fn rows_or_values(columns: &[ArrayRef], rows: usize) -> Result<Vec<Self>> {
        if let [only] = columns { Self::read(only) } else { Self::rows(columns, rows) }
    }

    /// Integers wrap around, and NULL gives the default of a type that has no NULL.
    pub fn build(values: &[&Self], of: &ColumnType) -> Result<ArrayRef> {
        fn each<'a, T: Default>(
            values: &[&'a Datum],
            of: &ColumnType,
            read: impl Fn(&'a Datum) -> Option<T>,
        ) -> Result<Vec<T>> {
            let read =
                |value: &&'a Datum| if **value == Datum::Null { Some(T::default()) } else { read(value) };
            values
                .iter()
                .map(read)
                .collect::<Option<_>>()
                .ok_or_else(|| error!(Invalid, "a state holds what is not a {of}"))
        }
        let nulls = Some(values.iter().map(|value| **value != Self::Null).collect::<NullBuffer>())
            .filter(|nulls| nulls.null_count() > 0);
        let bytes = || {
            each(
                values,
                of,
                |value| if let Self::Bytes(bytes) = value { Some(Some(&bytes[..])) } else { None },
            )
        };
        let (kind, data_type) = (&of.kind, of.data_type());
        let array: ArrayRef = match &data_type {
            DataType::Null => return Ok(new_null_array(&data_type, values.len())),
            _ if kind.is_mixed() => return Self::build(values, &kind.layout().nullable_if(true)),
            _ if kind.is_wide() => wide::make(
                kind,
                each(values, of, |value| wide::from_ordered(value.as_bytes()?, kind))?.into_iter(),
                nulls,
            )?,
            DataType::Utf8View | DataType::BinaryView => cast(&BinaryViewArray::from(bytes()?), &data_type)?,
            DataType::FixedSizeBinary(width) => {
                Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(bytes()?.into_iter(), *width)?)
            }
            _ if kind.is_float() => {
                cast(&Float64Array::new(each(values, of, Self::as_float)?.into(), nulls), &data_type)?
            }
            _ if kind.is_composite() => {
                let items: Vec<&Self> = match kind {
                    Kind::Tuple(_) => values.to_vec(),
                    _ => values.iter().flat_map(|value| value.items()).collect(),
                };
                let child = |(position, of): (usize, &ColumnType)| match kind {
                    Kind::Array(_) => Self::build(&items, of),
                    _ => Self::build(
                        &items
                            .iter()
                            .map(|item| item.items().get(position).unwrap_or(&Self::Null))
                            .collect::<Vec<_>>(),
                        of,
                    ),
                };
                let children = of.children().into_iter().enumerate().map(child).collect::<Result<_>>()?;
                let offsets = OffsetBuffer::from_lengths(values.iter().map(|value| value.items().len()));
                kind.assemble(children, offsets, values.len(), nulls.filter(|_| of.nullable))?
            }
            _ => integers::make(&data_type, &each(values, of, Self::as_integer)?, nulls)?,
        };
        let array = if *kind == Kind::BFloat16 { truncated(&array) } else { array };
        convert(&array, &of.or_null(true), of, Overflow::Refuse)
    }
}
