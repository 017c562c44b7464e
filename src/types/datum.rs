//! One value of any type, with an encoding that is part of the stored format.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BinaryViewArray, FixedSizeBinaryArray, Float64Array, new_null_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type};
use xxhash_rust::xxh3::xxh3_64;

use super::arrays::{cast, disassemble};
use super::arrow::natural;
use super::column_type::{ColumnType, Kind};
use super::convert::convert;
use super::integers::{self, AnyInt};
use super::numbers::Overflow;
use crate::error::{Result, error};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Float(pub f64);

impl Float {
    /// There is one NaN, and it comes last.
    fn canonical(self) -> f64 {
        if self.0.is_nan() { f64::NAN } else { self.0 }
    }
}

impl PartialEq for Float {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Float {}

impl PartialOrd for Float {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Float {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.canonical().total_cmp(&other.canonical())
    }
}

/// Values of one type compare as they do in a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Datum {
    /// Whatever is stored as one.
    Integer(AnyInt),
    Float(Float),
    Bytes(Box<[u8]>),
    /// An Array's items, a Tuple's elements, or a Map's pairs.
    List(Vec<Datum>),
    #[default]
    Null,
}

pub(crate) fn put_varint(mut number: u128, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub(crate) fn take_varint(bytes: &mut &[u8]) -> Option<u128> {
    let mut number = 0;
    for shift in (0..128).step_by(7) {
        let byte = bytes.split_off_first()?;
        number |= u128::from(byte & 0x7F) << shift;
        if *byte < 0x80 {
            return Some(number);
        }
    }
    None
}

impl Datum {
    pub fn float(float: f64) -> Self {
        Self::Float(Float(float))
    }

    pub fn as_integer(&self) -> Option<AnyInt> {
        if let Self::Integer(integer) = self { Some(*integer) } else { None }
    }

    pub fn as_float(&self) -> Option<f64> {
        match self {
            Self::Integer(integer) => Some(*integer as f64),
            Self::Float(float) => Some(float.0),
            _ => None,
        }
    }

    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            _ => self.items().iter().map(|item| size_of::<Self>() + item.heap_bytes()).sum(),
        }
    }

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
        convert(&array, &of.or_null(true), of, Overflow::Refuse)
    }

    /// A tag, and then a zigzag varint, 8 little-endian bytes, or a varint count and the contents.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.push(0),
            Self::Integer(integer) => {
                out.push(1);
                put_varint(((integer << 1) ^ (integer >> 127)) as u128, out);
            }
            Self::Float(float) => {
                out.push(2);
                out.extend(float.canonical().to_le_bytes());
            }
            Self::Bytes(bytes) => {
                out.push(3);
                put_varint(bytes.len() as u128, out);
                out.extend(bytes);
            }
            Self::List(items) => {
                out.push(4);
                put_varint(items.len() as u128, out);
                items.iter().for_each(|item| item.encode(out));
            }
        }
    }

    pub fn encoded(&self) -> Vec<u8> {
        let mut bytes = vec![];
        self.encode(&mut bytes);
        bytes
    }

    /// `None` unless `bytes` are exactly one value.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        Self::take(&mut bytes, 64).filter(|_| bytes.is_empty())
    }

    fn take(bytes: &mut &[u8], depth: u8) -> Option<Self> {
        Some(match bytes.split_off_first()? {
            0 => Self::Null,
            1 => take_varint(bytes)
                .map(|zigzag| Self::Integer((zigzag >> 1) as i128 ^ -((zigzag & 1) as i128)))?,
            2 => Self::float(f64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?)),
            3 => {
                let length = take_varint(bytes)? as usize;
                Self::Bytes(bytes.split_off(..length)?.into())
            }
            4 => Self::List(
                (0..take_varint(bytes)?)
                    .map(|_| Self::take(bytes, depth.checked_sub(1)?))
                    .collect::<Option<_>>()?,
            ),
            _ => return None,
        })
    }

    /// XXH3-64 of a string's bytes, or of another value's encoding.
    pub fn hash(&self, scratch: &mut Vec<u8>) -> u64 {
        if let Self::Bytes(bytes) = self {
            return xxh3_64(bytes);
        }
        scratch.clear();
        self.encode(scratch);
        xxh3_64(scratch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_and_the_hash_never_change() {
        let value = Datum::List(vec![
            Datum::Null,
            Datum::Integer(-65),
            Datum::float(1.0),
            Datum::Bytes(Box::new(*b"ab")),
        ]);
        let bytes = [4, 4, 0, 1, 0x81, 1, 2, 0, 0, 0, 0, 0, 0, 0xF0, 0x3F, 3, 2, b'a', b'b'];
        assert_eq!(value.encoded(), bytes);
        assert_eq!(Datum::decode(&bytes), Some(value));
        assert!((0..bytes.len()).all(|cut| Datum::decode(&bytes[..cut]).is_none()));
        assert_eq!(Datum::Bytes(Box::new([])).hash(&mut vec![]), 0x2D06_8005_38D3_94C2);
        for extreme in [i128::MIN, i128::MAX].map(Datum::Integer) {
            assert_eq!(Datum::decode(&extreme.encoded()), Some(extreme));
        }
    }
}
