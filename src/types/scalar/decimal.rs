//! Decimal, stored as an integer without its point.

use std::ops::RangeInclusive;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Scalar};
use super::digits::{put, put_integer, scaled};
use crate::error::{Result, bail};
use crate::types::column_type::Kind;
use crate::types::integers::{self, AnyInt};

impl Kind {
    pub fn decimal(precision: i64, scale: i64) -> Result<Self> {
        if !(1..=76).contains(&precision) || !(0..=precision).contains(&scale) {
            bail!(
                Invalid,
                "Decimal({precision}, {scale}) needs a precision of 1 to 76, and a scale within it"
            );
        }
        let (precision, scale) = (precision as u8, scale as u8);
        Ok(if precision <= 38 {
            Self::Decimal { precision, scale }
        } else {
            Self::WideDecimal { precision, scale }
        })
    }
}

/// With its precision and its scale.
pub(crate) struct Decimal(pub u8, pub u8);

impl Scalar for Decimal {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        use Argument::Number;
        let (precision, scale) = match (name, arguments) {
            ("decimal" | "numeric" | "dec", []) => (10, 0),
            ("decimal" | "numeric" | "dec", [Number(precision)]) => (*precision, 0),
            ("decimal" | "numeric" | "dec", [Number(precision), Number(scale)]) => (*precision, *scale),
            ("decimal32", [Number(scale)]) => (9, *scale),
            ("decimal64", [Number(scale)]) => (18, *scale),
            ("decimal128", [Number(scale)]) => (38, *scale),
            ("decimal256", [Number(scale)]) => (76, *scale),
            _ => return Ok(None),
        };
        Kind::decimal(precision, scale).map(Some)
    }

    fn name(&self) -> String {
        format!("Decimal({}, {})", self.0, self.1)
    }

    fn data_type(&self) -> DataType {
        DataType::Decimal128(self.0, self.scale() as i8)
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        match *data_type {
            DataType::Decimal32(precision, scale @ 0..)
            | DataType::Decimal64(precision, scale @ 0..)
            | DataType::Decimal128(precision, scale @ 0..) => {
                Some(Kind::Decimal { precision, scale: scale as u8 })
            }
            _ => None,
        }
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        let limit = AnyInt::pow(10, self.0.into()) - 1;
        Some(-limit..=limit)
    }

    fn scale(&self) -> u8 {
        self.1
    }

    fn values_to_check(&self, array: &ArrayRef) -> Result<Vec<AnyInt>> {
        Ok(integers::bounds(array).into_iter().flatten().collect())
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        out.push_integer(scaled(given.trimmed(), self.scale()).map(|(number, _)| number), given)
    }

    fn wide_enough_for(&self, text: &str) -> Option<Kind> {
        let written = text.split_once('.').map_or(0, |(_, fraction)| fraction.len().min(19) as u8);
        Some(Kind::Decimal { precision: 38, scale: written.max(self.scale()) })
    }

    fn spell_integer(&self, value: AnyInt, out: &mut Vec<u8>) {
        if self.scale() == 0 {
            return put_integer(out, value);
        }
        let (sign, size) = (if value < 0 { "-" } else { "" }, value.unsigned_abs());
        let unit = AnyInt::pow(10, self.scale().into()).unsigned_abs();
        let text = format!("{sign}{}.{:02$}", size / unit, size % unit, usize::from(self.scale()));
        put(out, text.trim_end_matches('0').trim_end_matches('.'));
    }

    fn is_widening(from: &Kind, to: &Kind) -> bool {
        match (from, to) {
            (Kind::Int(_), Kind::Decimal { .. }) => true,
            (Kind::Decimal { scale: old, .. }, Kind::Decimal { scale: new, .. }) => old <= new,
            (Kind::Decimal { precision, .. }, Kind::Float64) => u32::from(*precision) <= f64::DIGITS,
            _ => false,
        }
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        let Self(precision, scale) = *self;
        let (other_digits, other_scale) = match other {
            Kind::Decimal { precision, scale } => (precision - scale, *scale),
            _ => (other.as_int()?.digits(), 0),
        };
        let (whole_digits, scale) = (other_digits.max(precision - scale), scale.max(other_scale));
        let precision = [9, 18].into_iter().find(|digits| *digits >= whole_digits + scale).unwrap_or(38);
        Some(Kind::Decimal { precision, scale })
    }
}
