//! BFloat16, held as the Float32 of the same value, since Arrow and Parquet lack it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Float32Type};

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Scalar, Style, Values};
use super::float::Float32;
use crate::error::Result;
use crate::types::column_type::Kind;

/// Each Float32 without its lower 16 bits.
pub(in crate::types) fn truncated(floats: &ArrayRef) -> ArrayRef {
    let cut = |x: f32| if x.is_nan() { f32::NAN } else { f32::from_bits(x.to_bits() & 0xFFFF_0000) };
    Arc::new(floats.as_primitive::<Float32Type>().unary::<_, Float32Type>(cut))
}

pub(crate) struct BFloat16;

impl Scalar for BFloat16 {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("bfloat16", [])).then_some(Kind::BFloat16))
    }

    fn name(&self) -> String {
        "BFloat16".into()
    }

    fn data_type(&self) -> DataType {
        DataType::Float32
    }

    fn push_default(&self, out: &mut Buffers) {
        Float32.push_default(out)
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        Float32.push(given, out)
    }

    fn finish(&self, pushed: &mut Buffers, rows: usize, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        Ok(truncated(&Float32.finish(pushed, rows, nulls)?))
    }

    fn spell(&self, values: &Values, row: usize, style: Style, out: &mut Vec<u8>) {
        Float32.spell(values, row, style, out)
    }

    fn is_lossless(from: &Kind, to: &Kind) -> bool {
        matches!((from, to), (Kind::BFloat16, Kind::Float32 | Kind::Float64))
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        match other.as_int() {
            Some(int) if int.bits == 8 => Some(Kind::BFloat16),
            _ if *other == Kind::Float32 => Some(Kind::Float32),
            _ => Float32.common(other),
        }
    }
}
