//! Numbers that `AnyInt` cannot hold: Int128 to UInt256, and decimals of more than 38 digits.
//!
//! Those that fit are Arrow's `Decimal256`. Int256 and UInt256 have 77 and 78 digits, so they are 32 bytes that sort as the
//! numbers do: the highest first, with the sign bit flipped.

use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Decimal256Array, FixedSizeBinaryArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Decimal256Type, i256};
pub(crate) use num_bigint::BigInt;
use num_bigint::Sign;
use num_traits::ToPrimitive;

use super::column_type::{Kind, WideInt};
use super::integers;

use crate::error::Result;

const UINT256: Kind = Kind::WideInt(WideInt { signed: false, bits: 256 });

/// Bytes that sort as the values of `kind` do.
pub(crate) fn to_ordered(value: i256, kind: &Kind) -> [u8; 32] {
    (if *kind == UINT256 { value } else { value ^ i256::MIN }).to_be_bytes()
}

pub(crate) fn from_ordered(bytes: &[u8], kind: &Kind) -> Option<i256> {
    let value = i256::from_be_bytes(bytes.try_into().ok()?);
    Some(if *kind == UINT256 { value } else { value ^ i256::MIN })
}

pub(super) fn bits_at(array: &dyn Array, row: usize, kind: &Kind) -> i256 {
    match array.as_fixed_size_binary_opt() {
        Some(bytes) => from_ordered(bytes.value(row), kind).unwrap_or_default(),
        None => array.as_primitive::<Decimal256Type>().value(row),
    }
}

/// The stored integers of any type that has them, in two's complement.
pub(crate) fn bits(array: &dyn Array, kind: &Kind) -> Result<Vec<i256>> {
    Ok(match array.as_primitive_opt::<Decimal256Type>() {
        Some(values) => values.values().to_vec(),
        None if kind.is_wide() => (0..array.len()).map(|row| bits_at(array, row, kind)).collect(),
        None => integers::read(array)?.into_iter().map(i256::from_i128).collect(),
    })
}

/// An array of any type that is stored as integers. Values that do not fit wrap around.
pub(crate) fn make(
    kind: &Kind,
    values: impl Iterator<Item = i256>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    let wrapped = |value: i256| match kind {
        Kind::WideInt(WideInt { signed: true, .. }) => i256::from_i128(value.as_i128()),
        Kind::WideInt(_) => i256::from_parts(value.to_parts().0, 0),
        _ => value,
    };
    Ok(match kind.data_type() {
        DataType::FixedSizeBinary(width) => {
            let bytes = Vec::from_iter(values.flat_map(|value| to_ordered(value, kind)));
            Arc::new(FixedSizeBinaryArray::try_new(width, bytes.into(), nulls)?)
        }
        decimal @ DataType::Decimal256(..) => {
            Arc::new(Decimal256Array::new(values.map(wrapped).collect(), nulls).with_data_type(decimal))
        }
        narrow => integers::make(&narrow, &Vec::from_iter(values.map(i256::as_i128)), nulls)?,
    })
}

pub(crate) fn to_big(value: i256, kind: &Kind) -> BigInt {
    let bytes = value.to_le_bytes();
    if *kind == UINT256 {
        BigInt::from_bytes_le(Sign::Plus, &bytes)
    } else {
        BigInt::from_signed_bytes_le(&bytes)
    }
}

/// Its lowest 256 bits.
pub(crate) fn from_big(value: &BigInt) -> i256 {
    let mut bytes = [if value.sign() == Sign::Minus { 0xFF } else { 0 }; 32];
    bytes.iter_mut().zip(value.to_signed_bytes_le()).for_each(|(to, from)| *to = from);
    i256::from_le_bytes(bytes)
}

/// As [`bits`], as exact numbers.
pub(crate) fn read(array: &dyn Array, kind: &Kind) -> Result<Vec<BigInt>> {
    Ok(bits(array, kind)?.into_iter().map(|value| to_big(value, kind)).collect())
}

pub(crate) fn ten_to(power: u8) -> BigInt {
    BigInt::from(10).pow(power.into())
}

/// The stored integers of any type that has them.
pub(crate) fn range(kind: &Kind) -> RangeInclusive<BigInt> {
    let power = |bits: u16| BigInt::from(1) << bits;
    match *kind {
        Kind::WideInt(WideInt { signed: true, bits }) => -power(bits - 1)..=power(bits - 1) - 1,
        Kind::WideInt(WideInt { bits, .. }) => 0.into()..=power(bits) - 1,
        Kind::WideDecimal { precision, .. } => 1 - ten_to(precision)..=ten_to(precision) - 1,
        _ => kind.range().map_or(0.into()..=0.into(), |all| (*all.start()).into()..=(*all.end()).into()),
    }
}

pub(crate) fn to_float(value: &BigInt, kind: &Kind) -> f64 {
    value.to_f64().unwrap_or(f64::NAN) / 10_f64.powi(kind.scale().into())
}

/// `value` with `scale` digits after its point.
pub(super) fn spelled(value: &BigInt, scale: u8) -> String {
    let digits = format!("{:01$}", value.magnitude(), usize::from(scale) + 1);
    let (whole, fraction) = digits.split_at(digits.len() - usize::from(scale));
    let (sign, fraction) =
        (if value.sign() == Sign::Minus { "-" } else { "" }, fraction.trim_end_matches('0'));
    format!("{sign}{whole}{}{fraction}", if fraction.is_empty() { "" } else { "." })
}

/// `text` times 10 to the `scale`, cut towards zero, and whether nothing was cut.
pub(super) fn parse(text: &str, scale: u8) -> Option<(BigInt, bool)> {
    const MAX_LENGTH: usize = 1000;
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if text.len() > MAX_LENGTH || text.contains('_') || !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let digits: BigInt = format!("{whole}{fraction}").parse().ok()?;
    let shift = i32::from(scale) + i32::from(exponent.parse::<i8>().ok()?) - fraction.len() as i32;
    let power = BigInt::from(10).pow(shift.unsigned_abs());
    Some(if shift < 0 {
        (&digits / &power, (digits % power).sign() == Sign::NoSign)
    } else {
        (digits * power, true)
    })
}
