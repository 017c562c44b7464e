//! Values of a fixed size as ClickHouse holds them in memory. Its hashes and its binary formats are of these bytes.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, Float32Array, Float64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type, i256};

use super::column_type::Kind;
use super::integers::{self, AnyInt};
use super::wide;
use crate::error::{Result, error};

/// In bytes. `None` if it varies.
pub(crate) fn width(kind: &Kind) -> Option<usize> {
    Some(match kind {
        Kind::Date | Kind::BFloat16 => 2,
        Kind::Date32
        | Kind::DateTime(_)
        | Kind::Time
        | Kind::Ipv4
        | Kind::Float32
        | Kind::Decimal { precision: ..=9, .. } => 4,
        Kind::DateTime64(..)
        | Kind::Time64(_)
        | Kind::Interval(_)
        | Kind::Float64
        | Kind::Decimal { precision: ..=18, .. } => 8,
        Kind::Uuid | Kind::Ipv6 | Kind::Decimal { .. } => 16,
        Kind::WideDecimal { .. } => 32,
        Kind::FixedString(bytes) => *bytes as usize,
        Kind::Enum(names) => usize::from(names.bits / 8),
        _ => usize::from(kind.as_any_int()?.bits / 8),
    })
}

fn width_of(kind: &Kind) -> Result<usize> {
    width(kind).ok_or_else(|| error!(Unsupported, "a {kind} has no fixed size"))
}

/// The stored integer that stands for ClickHouse's 1.
fn step(kind: &Kind) -> AnyInt {
    match kind {
        Kind::DateTime64(digits, _) | Kind::Time64(digits) => AnyInt::pow(10, (kind.scale() - digits).into()),
        _ => 1,
    }
}

/// ClickHouse holds a UUID as two numbers, each with its lowest byte first.
fn swapped(mut bytes: Vec<u8>, kind: &Kind) -> Vec<u8> {
    if *kind == Kind::Uuid {
        bytes.chunks_mut(8).for_each(<[u8]>::reverse);
    }
    bytes
}

/// The values end to end. Under a NULL they are arbitrary.
pub(crate) fn bytes(array: &dyn Array, kind: &Kind) -> Result<Vec<u8>> {
    let (width, step) = (width_of(kind)?, step(kind));
    let mut out = Vec::with_capacity(array.len() * width);
    match array.data_type() {
        _ if kind.is_wide() => {
            wide::bits(array, kind)?.into_iter().for_each(|value| out.extend(&value.to_le_bytes()[..width]))
        }
        DataType::FixedSizeBinary(_) => {
            (0..array.len()).for_each(|row| out.extend(array.as_fixed_size_binary().value(row)))
        }
        DataType::Float32 => array
            .as_primitive::<Float32Type>()
            .values()
            .iter()
            .for_each(|x| out.extend(&x.to_le_bytes()[4 - width..])),
        DataType::Float64 => {
            array.as_primitive::<Float64Type>().values().iter().for_each(|x| out.extend(x.to_le_bytes()))
        }
        _ => integers::read(array)?
            .into_iter()
            .for_each(|x| out.extend(&if step == 1 { x } else { x / step }.to_le_bytes()[..width])),
    }
    Ok(swapped(out, kind))
}

/// The opposite of [`bytes`]. Nothing checks that the values are in the type's range.
pub(crate) fn array(bytes: &[u8], kind: &Kind, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    let (width, step) = (width_of(kind)?, step(kind));
    let is_signed = *wide::range(kind).start() < 0.into();
    let numbers = bytes.chunks_exact(width).map(|value| {
        let mut all = [if is_signed && value[width - 1] >= 0x80 { 0xFF } else { 0 }; 32];
        all[..width].copy_from_slice(value);
        i256::from_le_bytes(all)
    });
    Ok(match kind.data_type() {
        _ if kind.is_wide() => wide::make(kind, numbers, nulls)?,
        DataType::FixedSizeBinary(width) => {
            Arc::new(FixedSizeBinaryArray::try_new(width, swapped(bytes.to_vec(), kind).into(), nulls)?)
        }
        DataType::Float32 => Arc::new(Float32Array::new(
            numbers.map(|x| f32::from_bits((x.as_i128() as u32) << (32 - 8 * width))).collect(),
            nulls,
        )),
        DataType::Float64 => {
            Arc::new(Float64Array::new(numbers.map(|x| f64::from_bits(x.as_i128() as u64)).collect(), nulls))
        }
        other => integers::make(&other, &Vec::from_iter(numbers.map(|x| x.as_i128() * step)), nulls)?,
    })
}
