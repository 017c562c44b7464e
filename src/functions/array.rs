//! Functions of all the elements of an array.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, Float64Array, StringViewArray, UInt32Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{SortOptions, take};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::arrow::row::{RowConverter, SortField};

use super::Nature::Strict;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;
use crate::types::{Kind, disassemble, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("arraySort arrayDistinct", Strict, rearrange),
    ("arraySum", Strict, sum),
    ("arrayStringConcat", Strict, join),
];

fn rows(offsets: &OffsetBuffer<i32>) -> impl Iterator<Item = Range<usize>> {
    offsets.windows(2).map(|bounds| bounds[0] as usize..bounds[1] as usize)
}

fn rearrange(call: &Call) -> Result<Operand> {
    let [array] = call.args()?;
    let Kind::Array(of) = &array.of.kind else { return Err(call.misuse()) };
    let is_sort = call.name == "arraySort";
    let result = Kind::array(of.kind.clone().nullable_if(of.nullable && is_sort));
    let kernel = Kernel::new(call.name, result.clone(), move |args| {
        let (children, offsets) = disassemble(&args[0]);
        let order =
            SortField::new_with_options(children[0].data_type().clone(), SortOptions::new(false, false));
        let keys = RowConverter::new(vec![order])?.convert_columns(&children)?;
        let (nulls, mut kept, mut lengths) = (children[0].logical_nulls(), vec![], vec![]);
        for row in rows(&offsets) {
            let mut items: Vec<usize> = row.collect();
            items.sort_by_key(|item| keys.row(*item));
            if !is_sort {
                items.dedup_by_key(|item| keys.row(*item));
                items.retain(|item| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*item)));
                items.sort_unstable();
            }
            lengths.push(items.len());
            kept.extend(items.into_iter().map(|item| item as u32));
        }
        let items = take(&children[0], &UInt32Array::from(kept), None)?;
        result.assemble(
            vec![items],
            OffsetBuffer::from_lengths(lengths),
            args[0].len(),
            args[0].nulls().cloned(),
        )
    });
    kernel.call([array])
}

fn sum(call: &Call) -> Result<Operand> {
    let [array] = call.args()?;
    let result = match &array.of.kind {
        Kind::Array(of) if !of.nullable && of.kind.is_float() => Kind::Float64,
        Kind::Array(of)
            if !of.nullable
                && let Some(int) = of.kind.as_int() =>
        {
            if int.signed {
                Kind::INT64
            } else {
                Kind::UINT64
            }
        }
        _ => return Err(call.misuse()),
    };
    let widened = array.to(&Kind::array(result.clone().into()))?;
    let kernel = Kernel::new(call.name, result, |args| {
        let ((children, offsets), nulls) = (disassemble(&args[0]), args[0].nulls().cloned());
        if let Some(floats) = children[0].as_primitive_opt::<Float64Type>() {
            let sums =
                rows(&offsets).map(|row| floats.values()[row].iter().fold(0.0, |sum, item| sum + item));
            return Ok(Arc::new(Float64Array::new(sums.collect(), nulls)));
        }
        let items = integers::read(&children[0])?;
        integers::make(
            children[0].data_type(),
            &rows(&offsets).map(|row| items[row].iter().sum()).collect::<Vec<_>>(),
            nulls,
        )
    });
    kernel.call([&widened])
}

fn join(call: &Call) -> Result<Operand> {
    let ([array], separator) = call.args_and_optional()?;
    call.require(matches!(array.of.kind, Kind::Array(_)))?;
    let separator = separator.map_or(Ok(""), |separator| call.constant_text(separator))?.to_owned();
    let kernel = Kernel::new(format!("{}<{separator}>", call.name), Kind::String, move |args| {
        let (children, offsets) = disassemble(&args[0]);
        let items: Vec<_> = children[0].as_string_view().iter().collect();
        let joined =
            |row: Range<usize>| items[row].iter().flatten().copied().collect::<Vec<_>>().join(&separator);
        Ok(Arc::new(
            rows(&offsets)
                .zip(0..)
                .map(|(row, at)| args[0].is_valid(at).then(|| joined(row)))
                .collect::<StringViewArray>(),
        ))
    });
    kernel.call([&array.to(&Kind::array(Kind::String.nullable_if(true)))?])
}
