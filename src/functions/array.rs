//! Functions of all the elements of an array.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::array::{Array, AsArray, BooleanArray, StringViewArray, UInt32Array, make_comparator};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::compute::{SortOptions, take};

use datafusion::arrow::row::Rows;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::ScalarValue;

use super::Nature::Strict;
use super::apply;
use super::{Call, Family, Kernel, Operand};

use crate::error::Result;
use crate::members::Members;
use crate::storage::Millis;
use crate::types::{ColumnType, Kind, common_type, disassemble, in_step, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "arrayDistinct(array): The first of each value, without NULL.
         arrayReverse(array): From its last item to its first.
         arraySlice(array, start[, length]): Some of its items.",
        Strict,
        rearrange,
    ),
    ("arrayUniq(array): The number of distinct items.", Strict, unique),
    ("arrayEnumerate(array): The numbers from 1 to its length.", Strict, |call| {
        let length = apply("toUInt32", [&apply("length", [&call.args::<1>()?[0]])?])?;
        apply(
            "range",
            [
                &Operand::stored(1, Kind::UINT8)?,
                &apply("toUInt32", [&apply("plus", [&length, &Operand::stored(1, Kind::UINT8)?])?])?,
            ],
        )
    }),
    ("arrayZip(array, ...): A tuple for each position.", Strict, zip),
    ("arrayConcat(array, ...): The items of all of them.", Strict, concatenate),
    (
        "hasAny hasAll(array, other): Whether it has any item of `other`, or all. Prunes by an index.",
        Strict,
        overlap,
    ),
    ("arrayStringConcat(array[, separator]): Its items as one string.", Strict, join),
];

pub(super) fn rows(offsets: &OffsetBuffer<i32>) -> impl Iterator<Item = Range<usize>> {
    offsets.windows(2).map(|bounds| bounds[0] as usize..bounds[1] as usize)
}

/// Of each array, the items that `pick` gives for its row and its positions among all the items.
pub(super) fn picked(
    arrays: &ArrayRef,
    result: &Kind,
    pick: impl Fn(usize, Range<usize>) -> Result<Vec<usize>>,
) -> Result<ArrayRef> {
    let (items, offsets) = disassemble(arrays);
    let kept = rows(&offsets).enumerate().map(|(row, items)| pick(row, items)).collect::<Result<Vec<_>>>()?;
    let items = take(
        &items[0],
        &UInt32Array::from_iter_values(kept.iter().flatten().map(|item| *item as u32)),
        None,
    )?;
    result.assemble(
        vec![items],
        OffsetBuffer::from_lengths(kept.iter().map(Vec::len)),
        arrays.len(),
        arrays.nulls().cloned(),
    )
}

/// The first of each set of equal items, in their order.
fn firsts(keys: &Rows, items: Range<usize>) -> Vec<usize> {
    let mut seen = Members::new();
    items.filter(|item| seen.insert(keys.row(*item))).collect()
}

pub(super) fn keys_of(items: &[ArrayRef]) -> Result<Rows> {
    Ok(RowConverter::new(vec![SortField::new(items[0].data_type().clone())])?.convert_columns(items)?)
}

fn rearrange(call: &Call) -> Result<Operand> {
    let (name, (array, bounds)) = (call.name, call.args.split_first().ok_or_else(|| call.misuse())?);
    let Kind::Array(of) = &array.of.kind else { return Err(call.misuse()) };
    call.require(if name == "arraySlice" { matches!(bounds.len(), 1 | 2) } else { bounds.is_empty() })?;
    call.require(bounds.iter().all(|bound| matches!(bound.of.kind, Kind::Int(_))))?;
    let result = Kind::array(of.kind.clone().nullable_if(of.nullable && name != "arrayDistinct"));
    let kernel = Kernel::new(name, result.clone(), move |args| match name {
        "arrayReverse" => picked(&args[0], &result, |_, items| Ok(items.rev().collect())),
        "arraySlice" => {
            let bounds = args[1..].iter().map(|bound| integers::read(bound)).collect::<Result<Vec<_>>>()?;
            picked(&args[0], &result, |row, items| {
                let wanted =
                    super::text::span(items.len(), bounds[0][row], bounds.get(1).map(|lengths| lengths[row]));
                Ok(wanted.map(|at| items.start + at).collect())
            })
        }
        _ => {
            let items = disassemble(&args[0]).0;
            let (keys, nulls) = (keys_of(&items)?, items[0].logical_nulls());
            let is_valid = |item: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*item));
            picked(&args[0], &result, |_, items| {
                Ok(firsts(&keys, items).into_iter().filter(is_valid).collect())
            })
        }
    });
    kernel.call(&call.args)
}

fn unique(call: &Call) -> Result<Operand> {
    let [array] = call.args()?;
    call.require(matches!(array.of.kind, Kind::Array(_)))?;
    let kernel = Kernel::new(call.name, Kind::UINT32, |args| {
        let (items, offsets) = disassemble(&args[0]);
        let keys = keys_of(&items)?;
        Ok(Arc::new(UInt32Array::new(
            rows(&offsets).map(|items| firsts(&keys, items).len() as u32).collect(),
            args[0].nulls().cloned(),
        )))
    });
    kernel.call([array])
}

fn require_arrays(call: &Call) -> Result<()> {
    call.require(
        !call.args.is_empty() && call.args.iter().all(|array| matches!(array.of.kind, Kind::Array(_))),
    )
}

fn zip(call: &Call) -> Result<Operand> {
    require_arrays(call)?;
    let tuple = Kind::tuple(call.args.iter().map(|array| array.of.children()[0].clone()));
    let result = Kind::array(tuple.clone().into());
    let kernel = Kernel::new(call.name, result.clone(), move |args| {
        let (items, offsets, nulls) = in_step(args)?;
        let count = items[0].len();
        result.assemble(
            vec![tuple.assemble(items, OffsetBuffer::new_empty(), count, None)?],
            offsets,
            args[0].len(),
            nulls,
        )
    });
    kernel.call(&call.args)
}

fn concatenate(call: &Call) -> Result<Operand> {
    require_arrays(call)?;
    let result = common_type(call.args.iter().map(|array| &array.of))?.kind;
    let args = call.args.iter().map(|array| array.to(&result)).collect::<Result<Vec<_>>>()?;
    let kernel = Kernel::new(call.name, result.clone(), move |args| {
        let (items, offsets): (Vec<_>, Vec<_>) = args.iter().map(|array| disassemble(array)).unzip();
        let of_row = |row: usize| {
            offsets
                .iter()
                .enumerate()
                .flat_map(move |(arg, ends)| (ends[row]..ends[row + 1]).map(move |item| (arg, item as usize)))
        };
        let (count, sources) = (args[0].len(), Vec::from_iter(items.iter().map(|items| items[0].as_ref())));
        let items = interleave(&sources, &Vec::from_iter((0..count).flat_map(of_row)))?;
        let nulls = args
            .iter()
            .fold(None, |nulls: Option<NullBuffer>, array| NullBuffer::union(nulls.as_ref(), array.nulls()));
        result.assemble(
            vec![items],
            OffsetBuffer::from_lengths((0..count).map(|row| of_row(row).count())),
            count,
            nulls,
        )
    });
    kernel.call(&args)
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
