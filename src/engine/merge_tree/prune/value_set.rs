//! Values of any key type in a part's order, and sets of them.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::ScalarValue;

use crate::types::{AnyInt, Datum, cast, disassemble, integers, plain_type};

/// Only values of one type are ever compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Value {
    Least,
    Integer(AnyInt),
    /// By its rank among the floats.
    Float(AnyInt),
    Bytes(Box<[u8]>),
    /// An Array's items, a Tuple's fields, or a Map's pairs.
    List(Box<[Value]>),
    Null,
    Greatest,
}

impl Value {
    pub fn float(float: f64) -> Self {
        let size = AnyInt::from(float.abs().to_bits());
        Self::Float(if float.is_sign_negative() { -size - 1 } else { size })
    }

    /// `None` for a type whose order is not known here.
    pub fn all(array: &ArrayRef) -> Option<Vec<Self>> {
        let array = cast(array, &plain_type(array.data_type())).ok()?;
        let bytes = |bytes: Option<&[u8]>| bytes.map_or(Self::Null, |bytes| Self::Bytes(bytes.into()));
        let or_null = |(row, value)| if array.is_valid(row) { value } else { Self::Null };
        Some(match array.data_type() {
            DataType::Utf8View => {
                array.as_string_view().iter().map(|text| bytes(text.map(str::as_bytes))).collect()
            }
            DataType::BinaryView => array.as_binary_view().iter().map(bytes).collect(),
            DataType::FixedSizeBinary(_) => array.as_fixed_size_binary().iter().map(bytes).collect(),
            DataType::Struct(_) => Self::rows(&disassemble(&array).0, array.len())?
                .into_iter()
                .enumerate()
                .map(or_null)
                .collect(),
            DataType::List(_) | DataType::Map(..) => {
                let (children, offsets) = disassemble(&array);
                let mut items = match &children[..] {
                    [items] => Self::all(items)?,
                    pairs => Self::rows(pairs, pairs.first()?.len())?,
                }
                .into_iter();
                let list = |length| Self::List(items.by_ref().take(length).collect());
                offsets.lengths().map(list).enumerate().map(or_null).collect()
            }
            DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                Self::all(&cast(&array, &DataType::List(Arc::clone(item))).ok()?)?
            }
            DataType::Decimal256(..) => {
                let value = |datum: &Datum| bytes(datum.as_bytes());
                Datum::read(&array).ok()?.iter().map(value).collect()
            }
            floats if floats.is_floating() => {
                let floats = cast(&array, &DataType::Float64).ok()?;
                floats
                    .as_primitive::<Float64Type>()
                    .iter()
                    .map(|float| float.map_or(Self::Null, Self::float))
                    .collect()
            }
            _ => {
                integers::read(&array).ok()?.into_iter().map(Self::Integer).enumerate().map(or_null).collect()
            }
        })
    }

    /// A list for each row of `fields`.
    fn rows(fields: &[ArrayRef], rows: usize) -> Option<Vec<Self>> {
        let mut fields =
            fields.iter().map(|field| Some(Self::all(field)?.into_iter())).collect::<Option<Vec<_>>>()?;
        Some((0..rows).map(|_| Self::List(fields.iter_mut().filter_map(Iterator::next).collect())).collect())
    }

    pub fn of(scalar: &ScalarValue) -> Option<Self> {
        Self::all(&scalar.to_array().ok()?)?.pop()
    }

    /// The least value that is greater.
    pub fn next(&self) -> Self {
        match self {
            Self::Integer(value) => value.checked_add(1).map_or(Self::Null, Self::Integer),
            Self::Bytes(bytes) => Self::Bytes([bytes, &[0][..]].concat().into()),
            Self::Float(rank) => Self::Float(rank + 1),
            Self::List(items) => Self::List([items, &[Self::Least][..]].concat().into()),
            Self::Least => Self::Least,
            Self::Null | Self::Greatest => Self::Greatest,
        }
    }

    pub fn alone(self) -> Range<Self> {
        self.clone()..self.next()
    }

    /// The strings that start with `prefix`.
    pub fn starting_with(prefix: &[u8]) -> Range<Self> {
        // UTF-8 never has the byte 255.
        Self::Bytes(prefix.into())..Self::Bytes([prefix, &[255]].concat().into())
    }

    /// Both zeros, which some of DataFusion's comparisons tell apart and some do not.
    pub fn zeros() -> Range<Self> {
        Self::float(-0.0)..Self::float(0.0).next()
    }
}

/// How much of a range is in a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Overlap {
    None,
    Some,
    All,
}

/// Ranges in order, with gaps between.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ValueSet(Vec<Range<Value>>);

impl FromIterator<Range<Value>> for ValueSet {
    fn from_iter<I: IntoIterator<Item = Range<Value>>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_by(|a, b| a.start.cmp(&b.start));
        ranges.dedup_by(|later, kept| {
            let touches = later.start <= kept.end;
            if touches && later.end > kept.end {
                kept.end = later.end.clone();
            }
            touches
        });
        Self(ranges)
    }
}

impl ValueSet {
    /// The other values, without NULL.
    pub fn others(&self) -> Self {
        let starts = [Value::Least].into_iter().chain(self.0.iter().map(|range| range.end.clone()));
        let ends = self.0.iter().map(|range| range.start.clone()).chain([Value::Null]);
        starts.zip(ends).map(|(start, end)| start..end).collect()
    }

    pub fn with(self, range: Range<Value>) -> Self {
        self.0.into_iter().chain([range]).collect()
    }

    pub fn overlap(&self, range: &Range<Value>) -> Overlap {
        match self.0.get(self.0.partition_point(|own| own.end <= range.start)) {
            Some(own) if own.start <= range.start && range.end <= own.end => Overlap::All,
            Some(own) if own.start < range.end => Overlap::Some,
            _ => Overlap::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(range: Range<AnyInt>) -> Range<Value> {
        Value::Integer(range.start)..Value::Integer(range.end)
    }

    #[test]
    fn neighbours_join_and_gaps_stay() {
        let set: ValueSet = [5..6, 1..3, 3..4].map(range).into_iter().collect();
        let overlaps = [1..4, 4..5, 3..6, 6..9].map(|asked| set.overlap(&range(asked)));
        assert_eq!(overlaps, [Overlap::All, Overlap::None, Overlap::Some, Overlap::None]);
        assert_eq!(set.others().others(), set);
        assert_eq!(set.others().overlap(&Value::Null.alone()), Overlap::None);
    }

    #[test]
    fn floats_rank_in_total_order() {
        let floats = [-f64::NAN, f64::NEG_INFINITY, -1.5, -0.0, 0.0, 1e-300, f64::INFINITY, f64::NAN];
        assert!(floats.map(Value::float).is_sorted_by(|a, b| a < b));
    }
}
