//! Arrays with items added, removed or moved.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::interleave;

use super::Nature::{Strict, TakesNulls};
use super::array::{keys_of, picked, rows};
use super::compare::comparable;
use super::composite::MAX_ITEMS;
use super::rows::{Row, shaped};
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::{Result, bail};
use crate::types::{AnyInt, ColumnType, Datum, Kind, any_null, common_type, disassemble, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("arrayPushBack arrayPushFront(array, x): With one more item at that end.", TakesNulls, |call| {
        let [array, x] = call.args()?;
        let mut both = vec![array.clone(), apply("array", [x])?];
        both.rotate_left(usize::from(call.name == "arrayPushFront"));
        super::call("arrayConcat", both, call.now)
    }),
    (
        "arrayPopBack arrayPopFront(array): Without the item at that end.
      arrayRotateLeft arrayRotateRight(array, n): With `n` items moved from one end to the other.
      arrayCompact(array): Without the items that equal the one before.",
        Strict,
        moved,
    ),
    (
        "arrayResize(array, size[, filler]): Cut or filled to a size, at its start if `size` is negative.",
        TakesNulls,
        resize,
    ),
    ("emptyArrayToSingle(array): An empty array becomes one of a default.", Strict, |call| {
        let [array] = call.args()?;
        resize(&call.with(vec![
            array.clone(),
            apply("greatest", [&apply("length", [array])?, &Operand::stored(1, Kind::UINT8)?])?,
        ]))
    }),
    (
        "emptyArrayUInt8 emptyArrayUInt16 emptyArrayUInt32 emptyArrayUInt64 emptyArrayInt8 emptyArrayInt16
      emptyArrayInt32 emptyArrayInt64 emptyArrayFloat32 emptyArrayFloat64 emptyArrayDate emptyArrayDateTime
      emptyArrayString(): An empty array of that type.",
        Strict,
        |call| {
            let of = ColumnType::from(Kind::array(call.name["emptyArray".len()..].parse()?));
            call.args::<0>().and_then(|_| Ok(Operand::constant(of.default_value()?, of)))
        },
    ),
    (
        "arrayFlatten flatten=arrayFlatten(array): The items of arrays at any depth, as one array.",
        Strict,
        |call| flattened(&shaped(call, "a")?[0]),
    ),
    ("arrayIntersect(array, ...): The distinct items that all of them have.", Strict, intersect),
    (
        "arrayEnumerateUniq(array, ...): For each item, how often it has come so far.
      arrayEnumerateDense(array, ...): For each item, its number among the distinct ones.",
        Strict,
        enumerate,
    ),
    ("hasSubstr(array, other): Whether the items of `other` are in it, in a row.", Strict, |call| {
        let has = |row: &Row| {
            Ok((row.items(1).is_empty()
                || row.items(0).windows(row.items(1).len()).any(|run| run == row.items(1)))
            .into())
        };
        Kernel::counting(call.name, Kind::UINT8, has).call(&alike(&shaped(call, "aa")?)?)
    }),
    ("countEqual(array, x): How many items equal `x`.", TakesNulls, |call| {
        let args = shaped(call, "a_")?;
        let count =
            |row: &Row| Ok(row.items(0).iter().filter(|item| row.items(1).contains(item)).count() as AnyInt);
        Kernel::counting(call.name, Kind::UINT64, count)
            .call(&alike(&[args[0].clone(), apply("array", [&args[1]])?])?)
    }),
];

/// The arrays in one type.
fn alike(arrays: &[Operand]) -> Result<Vec<Operand>> {
    let kind =
        arrays.iter().try_fold(arrays[0].of.kind.clone(), |kind, array| comparable(&kind, &array.of.kind))?;
    arrays.iter().map(|array| array.to(&kind)).collect()
}

fn moved(call: &Call) -> Result<Operand> {
    let (name, args) =
        (call.name, shaped(call, if call.name.starts_with("arrayRotate") { "ai" } else { "a" })?);
    let kind = args[0].of.kind.clone();
    let kernel = Kernel::new(name, kind.clone(), move |args| {
        let distances = args.get(1).map_or(Ok(vec![]), |distances| integers::read(distances))?;
        let keys = (name == "arrayCompact").then(|| keys_of(&disassemble(&args[0]).0)).transpose()?;
        let pick = |row: usize, Range { start, end }| match (name, &keys) {
            (_, Some(keys)) => {
                (start..end).filter(|item| *item == start || keys.row(*item) != keys.row(item - 1)).collect()
            }
            ("arrayPopBack", _) => (start..end.saturating_sub(1)).collect(),
            ("arrayPopFront", _) => (start + 1..end).collect(),
            _ => {
                let left = if name == "arrayRotateLeft" { distances[row] } else { -distances[row] };
                let middle = start + left.checked_rem_euclid((end - start) as AnyInt).unwrap_or(0) as usize;
                (middle..end).chain(start..middle).collect()
            }
        };
        picked(&args[0], &kind, |row, items| Ok(pick(row, items)))
    });
    kernel.call(&args)
}

fn resize(call: &Call) -> Result<Operand> {
    let args = shaped(call, "ai ai_")?;
    let own = args[0].of.children()[0].clone();
    let own = own.or_null(own.kind == Kind::Nothing && args.len() == 2);
    let filler = args
        .get(2)
        .cloned()
        .map_or_else(|| own.default_value().map(|value| Operand::constant(value, own.clone())), Ok)?;
    let item = common_type([&own, &filler.of])?;
    let (result, is_nullable) = (Kind::array(item.clone()), args[0].of.nullable || args[1].of.nullable);
    let operands = [args[0].to(&result)?, args[1].clone(), filler.to(&item.kind)?];
    let kernel = Kernel::taking_nulls(call.name, result.clone().nullable_if(is_nullable), move |args| {
        let ((items, offsets), sizes, mut order) = (disassemble(&args[0]), integers::read(&args[1])?, vec![]);
        if sizes.iter().map(|size| size.abs()).sum::<AnyInt>() > MAX_ITEMS {
            bail!(Limit, "arrayResize makes at most {MAX_ITEMS} items at once");
        }
        for (row, (own, size)) in rows(&offsets).zip(&sizes).enumerate() {
            let count = size.unsigned_abs() as usize;
            let (kept, filled) =
                (count.min(own.len()), std::iter::repeat_n((1, row), count.saturating_sub(own.len())));
            match size {
                ..0 => order.extend(filled.chain((own.end - kept..own.end).map(|item| (0, item)))),
                _ => order.extend(own.take(kept).map(|item| (0, item)).chain(filled)),
            }
        }
        let offsets = OffsetBuffer::from_lengths(sizes.iter().map(|size| size.unsigned_abs() as usize));
        result.assemble(
            vec![interleave(&[&items[0], &args[2]], &order)?],
            offsets,
            sizes.len(),
            any_null(&args[..2]),
        )
    });
    kernel.call(&operands)
}

pub(super) fn flattened(array: &Operand) -> Result<Operand> {
    let result @ Kind::Array(_) = array.of.children()[0].kind.clone() else { return Ok(array.clone()) };
    let kernel = Kernel::new("arrayFlatten", result.clone(), move |args: &[ArrayRef]| {
        let (inner, outer) = disassemble(&args[0]);
        let (items, offsets) = disassemble(&inner[0]);
        result.assemble(
            items,
            OffsetBuffer::new(outer.iter().map(|at| offsets[*at as usize]).collect()),
            args[0].len(),
            args[0].nulls().cloned(),
        )
    });
    flattened(&kernel.call([array])?)
}

fn intersect(call: &Call) -> Result<Operand> {
    let args = alike(&shaped(call, "a*")?)?;
    let shared = |row: &Row| {
        let mut all = Vec::from_iter((0..row.len()).map(|arg| BTreeSet::from_iter(row.items(arg))));
        Ok(Datum::List(
            row.items(0).iter().filter(|item| all.iter_mut().all(|set| set.remove(item))).cloned().collect(),
        ))
    };
    Kernel::making(call.name, args[0].of.kind.clone().into(), shared).call(&args)
}

fn enumerate(call: &Call) -> Result<Operand> {
    let (zipped, is_dense) =
        (super::call("arrayZip", shaped(call, "a*")?, call.now)?, call.name == "arrayEnumerateDense");
    let numbers = move |row: &Row| {
        let mut seen = BTreeMap::new();
        let number = |item| {
            let next = seen.len() as AnyInt + 1;
            let (first, count) = seen.entry(item).or_insert((next, 0));
            *count += 1;
            Datum::Integer(if is_dense { *first } else { *count })
        };
        Ok(Datum::List(row.items(0).iter().map(number).collect()))
    };
    Kernel::making(call.name, Kind::array(Kind::UINT32.into()).into(), numbers).call([&zipped])
}
