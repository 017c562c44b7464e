//! Values of any key type in a part's order, and sets of them.

use std::ops::Range;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::ScalarValue;

use crate::schema::Key;
use crate::types::{cast, integers, plain_type};

/// Only values of one type are ever compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Value {
    Least,
    /// Also a float, by its rank among the floats.
    Integer(i128),
    Bytes(Box<[u8]>),
    Null,
    Greatest,
}

impl Value {
    fn float(float: f64) -> Self {
        let size = i128::from(float.abs().to_bits());
        Self::Integer(if float.is_sign_negative() { -size - 1 } else { size })
    }

    /// `None` for a type whose order is not known here.
    pub fn all(array: &ArrayRef) -> Option<Vec<Self>> {
        let array = cast(array, &plain_type(array.data_type())).ok()?;
        let bytes = |bytes: Option<&[u8]>| bytes.map_or(Self::Null, |bytes| Self::Bytes(bytes.into()));
        Some(match array.data_type() {
            DataType::Utf8View => {
                array.as_string_view().iter().map(|text| bytes(text.map(str::as_bytes))).collect()
            }
            DataType::BinaryView => array.as_binary_view().iter().map(bytes).collect(),
            DataType::FixedSizeBinary(_) => array.as_fixed_size_binary().iter().map(bytes).collect(),
            DataType::Struct(_) => {
                let rows = Key::comparable(std::slice::from_ref(&array)).ok()?;
                rows.iter()
                    .enumerate()
                    .map(|(at, row)| bytes(array.is_valid(at).then(|| row.data())))
                    .collect()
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
                let value =
                    |(value, row)| if array.is_valid(row) { Self::Integer(value) } else { Self::Null };
                integers::read(&array).ok()?.into_iter().zip(0..).map(value).collect()
            }
        })
    }

    /// `None` for tuples too, which DataFusion does not compare in a key's order.
    pub fn of(scalar: &ScalarValue) -> Option<Self> {
        Self::all(&scalar.to_array().ok().filter(|array| !array.data_type().is_nested())?)?.pop()
    }

    /// The least value that is greater.
    pub fn next(&self) -> Self {
        match self {
            Self::Integer(value) => value.checked_add(1).map_or(Self::Null, Self::Integer),
            Self::Bytes(bytes) => Self::Bytes([bytes, &[0][..]].concat().into()),
            Self::Least => Self::Least,
            Self::Null | Self::Greatest => Self::Greatest,
        }
    }

    pub fn alone(self) -> Range<Self> {
        self.clone()..self.next()
    }

    /// The strings that start with `prefix`.
    pub fn starting_with(prefix: &str) -> Range<Self> {
        // UTF-8 never has the byte 255.
        Self::Bytes(prefix.as_bytes().into())..Self::Bytes([prefix.as_bytes(), &[255]].concat().into())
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

    fn range(range: Range<i128>) -> Range<Value> {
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
