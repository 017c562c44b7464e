//! Functions of all the elements of an array.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, AsArray, BooleanArray, Float64Array, StringViewArray, UInt32Array, make_comparator,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::{SortOptions, take};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::ScalarValue;

use super::Nature::Strict;
use super::{Call, Family, Kernel, Operand};
use crate::error::{Result, bail};
use crate::storage::Millis;
use crate::types::{ColumnType, Kind, cast, common_type, disassemble, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("arraySort arrayDistinct", Strict, rearrange),
    ("arraySum", Strict, sum),
    ("hasAny hasAll", Strict, overlap),
    ("L2Distance distanceL2=L2Distance cosineDistance", Strict, distance),
    ("arrayStringConcat", Strict, join),
];

pub(super) fn rows(offsets: &OffsetBuffer<i32>) -> impl Iterator<Item = Range<usize>> {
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

/// `wanted` in the type of the items of `array`, so that an index on the array still matches.
fn as_items(wanted: &Operand, item: &ColumnType) -> Result<Option<Operand>> {
    let (Some(ScalarValue::List(list)), Kind::Array(given)) = (wanted.value(), &wanted.of.kind) else {
        return Ok(None);
    };
    let (items, mut values) = (list.value(0), vec![]);
    for row in 0..items.len() {
        match super::set::exactly(
            &Operand::constant(ScalarValue::try_from_array(&items, row)?, given.as_ref().clone()),
            &item.kind,
        )?
        .as_deref()
        {
            Some([value]) => values.push(Operand::constant(value.clone(), item.kind.clone())),
            _ => return Ok(None),
        }
    }
    (!values.is_empty()).then(|| super::call("array", values, Millis::default())).transpose()
}

fn overlap(call: &Call) -> Result<Operand> {
    let [array, wanted] = call.args()?;
    let (Kind::Array(item), Kind::Array(other)) = (&array.of.kind, &wanted.of.kind) else {
        return Err(call.misuse());
    };
    let args = match as_items(wanted, item)? {
        Some(wanted) => [array.clone(), wanted],
        None => {
            let kind = super::compare::comparable(&item.kind, &other.kind)?;
            let widened =
                |x: &Operand, of: &ColumnType| x.to(&Kind::array(kind.clone().nullable_if(of.nullable)));
            [widened(array, item)?, widened(wanted, other)?]
        }
    };
    let needs_all = call.name == "hasAll";
    let kernel = Kernel::new(call.name, Kind::Bool, move |args| {
        let ((items, offsets), (wanted, wanted_offsets)) = (disassemble(&args[0]), disassemble(&args[1]));
        let order = make_comparator(&items[0], &wanted[0], SortOptions::default())?;
        let test = |(items, mut wanted): (Range<usize>, Range<usize>)| {
            let is_found = |wanted| items.clone().any(|item| order(item, wanted).is_eq());
            if needs_all { wanted.all(is_found) } else { wanted.any(is_found) }
        };
        Ok(Arc::new(BooleanArray::new(
            rows(&offsets).zip(rows(&wanted_offsets)).map(test).collect(),
            NullBuffer::union(args[0].nulls(), args[1].nulls()),
        )))
    });
    kernel.test(&args)
}

fn distance(call: &Call) -> Result<Operand> {
    let item = |arg: &Operand| {
        arg.of
            .children()
            .first()
            .map(|of| of.kind.clone())
            .filter(|kind| kind.is_number() && matches!(arg.of.kind, Kind::Array(_)))
    };
    let [a, b] = call.args()?;
    let (x, y) = item(a).zip(item(b)).ok_or_else(|| call.misuse())?;
    let is_narrow =
        common_type([&x.into(), &y.into(), &Kind::Float32.into()]).is_ok_and(|of| of.kind == Kind::Float32);
    let (name, result) = (call.name, if is_narrow { Kind::Float32 } else { Kind::Float64 });
    let data_type = result.data_type();
    let kernel = Kernel::new(name, result, move |args| {
        let ((a, a_offsets), (b, b_offsets)) = (disassemble(&args[0]), disassemble(&args[1]));
        let (a, b, nulls) = (
            cast(&a[0], &DataType::Float64)?,
            cast(&b[0], &DataType::Float64)?,
            NullBuffer::union(args[0].nulls(), args[1].nulls()),
        );
        if a.null_count() + b.null_count() > 0 {
            bail!(Invalid, "{name} takes no NULL in a vector");
        }
        let [a, b] = [&a, &b].map(|items| items.as_primitive::<Float64Type>().values());
        let measure = |(row, (x, y)): (usize, (Range<usize>, Range<usize>))| {
            if x.len() != y.len() && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                bail!(Invalid, "{name} needs vectors of one length, and has {} and {}", x.len(), y.len());
            }
            let sum = |term: fn(f64, f64) -> f64| {
                a[x.clone()].iter().zip(&b[y.clone()]).fold(0.0, |sum, (a, b)| sum + term(*a, *b))
            };
            Ok(if name == "L2Distance" {
                sum(|a, b| (a - b) * (a - b)).sqrt()
            } else {
                1.0 - sum(|a, b| a * b) / (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt()
            })
        };
        let distances =
            rows(&a_offsets).zip(rows(&b_offsets)).enumerate().map(measure).collect::<Result<Vec<_>>>()?;
        cast(&Float64Array::new(distances.into(), nulls), &data_type)
    });
    kernel.call([a, b])
}
