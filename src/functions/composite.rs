//! Arrays, tuples and maps.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, UInt32Array, UInt64Array, make_comparator};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{SortOptions, interleave, is_null, nullif, take};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::ScalarUDFImpl;

use super::Nature::{Strict, TakesNulls};
use super::compare::comparable;
use super::logic::shared_type;
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::{Result, bail, error};
use crate::types::{Accessor, AnyInt, ColumnType, Kind, Overflow, Value, convert, disassemble, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("array(x, ...): `[x, ...]`.
         map(key, value, ...): A map of these entries.", TakesNulls, collection),
    ("tuple(x, ...): `(x, ...)`.", TakesNulls, tuple),
    ("tupleElement(tuple, position or 'name'): One element. Prunes.", Strict, tuple_element),
    ("arrayElement(array or map, position or key): `x[i]`, or the default if there is none.", Strict, element),
    ("mapKeys mapValues(map): That side of it, as an array.", Strict, |call| {
        side(call, &call.args::<1>()?[0], usize::from(call.name == "mapValues"))
    }),
    ("has mapContains=has mapContainsKey=has(array or map, x): Whether it has the item or key. Prunes by an index.
         indexOf(array, x): The first position of `x`, from 1, or 0.", TakesNulls, search),
    ("mapContainsValue(map, x): Whether it has the value. Prunes by an index.", TakesNulls, |call| {
        let [map, wanted] = call.args()?;
        apply("has", [&side(call, map, 1)?, wanted])
    }),
    ("range([start, ]end[, step]): The integers up to `end`.", Strict, range),
    ("arrayWithConstant(n, x): `n` times `x`.", TakesNulls, repeated),
];

fn collection(call: &Call) -> Result<Operand> {
    let sides = if call.name == "map" { 2 } else { 1 };
    call.require(call.args.len().is_multiple_of(sides))?;
    let side_type = |side| shared_type(&call.args.iter().skip(side).step_by(sides).collect::<Vec<_>>());
    let types = (0..sides).map(side_type).collect::<Result<Vec<_>>>()?;
    let result = match &types[..] {
        [key, value] => {
            call.require(!key.nullable).map(|()| Kind::Map(Arc::new([key.clone(), value.clone()])))?
        }
        _ => Kind::array(types[0].clone()),
    };
    if call.args.is_empty() {
        let of = ColumnType::from(result);
        return Ok(Operand::constant(of.default_value()?, of));
    }
    let args = call.args.iter().zip(types.iter().cycle()).map(|(arg, of)| arg.to(&of.kind));
    let kernel = Kernel::taking_nulls(call.name, result.clone().into(), move |args| {
        let (rows, width) = (args[0].len(), args.len() / sides);
        let order: Vec<_> = (0..rows).flat_map(|row| (0..width).map(move |arg| (arg, row))).collect();
        let child = |side| {
            interleave(&args.iter().skip(side).step_by(sides).map(AsRef::as_ref).collect::<Vec<_>>(), &order)
        };
        let children = (0..sides).map(child).collect::<Result<_, _>>()?;
        result.assemble(children, OffsetBuffer::from_repeated_length(width, rows), rows, None)
    });
    kernel.call(&args.collect::<Result<Vec<_>>>()?)
}

fn tuple(call: &Call) -> Result<Operand> {
    let result = Kind::tuple(call.args.iter().map(|arg| arg.of.clone()));
    let kernel = Kernel::taking_nulls(call.name, result.clone().into(), move |args| {
        result.assemble(args.to_vec(), OffsetBuffer::new_empty(), args.first().map_or(1, Array::len), None)
    });
    kernel.injective_if(true).call(&call.args)
}

/// The elements of a tuple. Those of `(a, b)` are `a` and `b` themselves, which the pruner can use.
pub(crate) fn elements(tuple: &Operand) -> Result<Vec<Operand>> {
    let types = tuple.of.children().into_iter().map(|of| of.or_null(tuple.of.nullable));
    match (Kernel::of(&tuple.expr), tuple.value()) {
        (Some((kernel, args)), _) if kernel.name() == "tuple" => {
            Ok(args.iter().zip(types).map(|(expr, of)| Operand { expr: expr.clone(), of }).collect())
        }
        (_, Some(ScalarValue::Struct(row))) if row.is_valid(0) => {
            row.columns().iter().zip(types).map(|(array, of)| Operand::first_of(array, of)).collect()
        }
        _ => types.enumerate().map(|(position, of)| tuple_column(tuple, position, of)).collect(),
    }
}

fn tuple_column(tuple: &Operand, position: usize, of: ColumnType) -> Result<Operand> {
    Kernel::access(format!("tupleElement<{}>", position + 1), Accessor::Element(position), tuple, of)
}

fn tuple_element(call: &Call) -> Result<Operand> {
    let [tuple, which] = call.args()?;
    let Kind::Tuple(all) = &tuple.of.kind else {
        return if which.text().is_some() {
            apply("getSubcolumn", [tuple, which])
        } else if let Kind::Array(_) = tuple.of.kind {
            apply("getSubcolumn", [tuple, &Operand::string(call.constant_integer(which)?.to_string())])
        } else {
            Err(call.misuse())
        };
    };
    let (position, spelled) = match which.text() {
        Some(name) => (all.iter().position(|element| element.name.as_deref() == Some(name)), name.to_owned()),
        None => call
            .constant_integer(which)
            .map(|n| ((0..all.len()).find(|at| *at as i64 + 1 == n), n.to_string()))?,
    };
    let position = position.ok_or_else(|| error!(Invalid, "{} has no element {spelled}", tuple.of))?;
    tuple_column(tuple, position, all[position].of.or_null(tuple.of.nullable))
}

pub(super) fn length(collection: &Operand) -> Result<Operand> {
    let result = Kind::UINT64.nullable_if(collection.of.nullable);
    Kernel::access("length".into(), Accessor::Size, collection, result)
}

/// The keys or the values of a map, as an array.
pub(super) fn side(call: &Call, map: &Operand, side: usize) -> Result<Operand> {
    let Kind::Map(entry) = &map.of.kind else { return Err(call.misuse()) };
    let result = Kind::array(entry[side].clone());
    if side == 0 {
        return Kernel::access("mapKeys".into(), Accessor::Keys, map, result.nullable_if(map.of.nullable));
    }
    let kernel = Kernel::new("mapValues", result.clone(), move |args| {
        let (mut children, offsets) = disassemble(&args[0]);
        result.assemble(vec![children.remove(side)], offsets, args[0].len(), args[0].nulls().cloned())
    });
    kernel.call([map])
}

/// What is not there reads as the type's default.
fn element(call: &Call) -> Result<Operand> {
    let [collection, index] = call.args()?;
    if let Kind::Map(_) = collection.of.kind {
        let position = apply("indexOf", [&side(call, collection, 0)?, index])?;
        return apply(call.name, [&side(call, collection, 1)?, &position]);
    }
    if let (Kind::Tuple(all), Some(name)) = (&collection.of.kind, index.text())
        && all.iter().all(|element| element.name.is_some())
    {
        if all.iter().any(|element| element.name.as_deref() == Some(name)) {
            return apply("tupleElement", [collection, index]);
        }
        let Ok(of) = crate::types::common_type(collection.of.children()) else { return Ok(Operand::null()) };
        return Ok(Operand::constant(of.default_value()?, of));
    }
    if let Kind::Json(_) = collection.of.kind {
        return apply("getSubcolumn", [collection, index]);
    }
    let Kind::Array(of) = &collection.of.kind else { return Err(call.misuse()) };
    call.require(index.of.kind.as_int().is_some())?;
    let of = of.as_ref().clone();
    let result = of.or_null(collection.of.nullable || index.of.nullable || of.kind == Kind::Nothing);
    let kernel = Kernel::taking_nulls(call.name, result, move |args| {
        let (children, offsets) = disassemble(&args[0]);
        let position = |(bounds, index): (&[i32], AnyInt)| {
            let (start, end) = (AnyInt::from(bounds[0]), AnyInt::from(bounds[1]));
            let position = if index < 0 { end + index } else { start + index - 1 };
            (start..end).contains(&position).then_some(position as u32)
        };
        let positions: UInt32Array =
            offsets.windows(2).zip(integers::read(&args[1])?).map(position).collect();
        let found =
            convert(&take(&children[0], &positions, None)?, &of.or_null(true), &of, Overflow::Refuse)?;
        Ok(nullif(&nullif(&found, &is_null(&args[0])?)?, &is_null(&args[1])?)?)
    });
    kernel.call([collection, index])
}

fn search(call: &Call) -> Result<Operand> {
    let [collection, wanted] = call.args()?;
    let of = match &collection.of.kind {
        Kind::Map(_) => return apply(call.name, [&side(call, collection, 0)?, wanted]),
        Kind::Array(of) => of,
        _ => return Err(call.misuse()),
    };
    if call.name == "has" {
        // A constant array is a set, which can prune.
        if collection.value().is_some() && !wanted.of.nullable && !wanted.of.kind.is_float() {
            return apply("in", [wanted, collection]);
        }
        if wanted.value().is_some() {
            return apply("hasAny", [collection, &apply("array", [wanted])?]);
        }
        return apply(
            "greater",
            [&apply("indexOf", [collection, wanted])?, &Operand::stored(0, Kind::UINT8)?],
        );
    }
    let wanted = &match wanted.text().map(|text| of.value_of(&Value::Text(text.into()))) {
        Some(Ok(value)) if of.kind != Kind::Nothing => Operand::constant(value, of.as_ref().clone()),
        _ => wanted.clone(),
    };
    let kind = comparable(&of.kind, &wanted.of.kind)?;
    let kernel = Kernel::taking_nulls(call.name, Kind::UINT64.nullable_if(collection.of.nullable), |args| {
        let (children, offsets) = disassemble(&args[0]);
        let order = make_comparator(&children[0], &args[1], SortOptions::default())?;
        let position = |(row, bounds): (usize, &[i32])| {
            (bounds[0]..bounds[1])
                .position(|item| order(item as usize, row).is_eq())
                .map_or(0, |at| at as u64 + 1)
        };
        Ok(Arc::new(UInt64Array::new(
            offsets.windows(2).enumerate().map(position).collect(),
            args[0].nulls().cloned(),
        )))
    });
    kernel.call([&collection.to(&Kind::array(kind.clone().nullable_if(of.nullable)))?, &wanted.to(&kind)?])
}

pub(super) const MAX_ITEMS: AnyInt = 100_000_000;

fn repeated(call: &Call) -> Result<Operand> {
    let [count, item] = call.args()?;
    call.require(matches!(count.of.kind, Kind::Int(_)) && !count.of.nullable)?;
    let result = Kind::array(item.of.clone());
    let kernel = Kernel::taking_nulls(call.name, result.clone().into(), move |args| {
        let counts = integers::read(&args[0])?;
        if counts.iter().any(|count| *count < 0) || counts.iter().sum::<AnyInt>() > MAX_ITEMS {
            bail!(Limit, "arrayWithConstant makes 0 to {MAX_ITEMS} items at once");
        }
        let rows = counts.iter().zip(0..).flat_map(|(count, row)| std::iter::repeat_n(row, *count as usize));
        let offsets = OffsetBuffer::from_lengths(counts.iter().map(|count| *count as usize));
        result.assemble(
            vec![take(&args[1], &UInt32Array::from_iter_values(rows), None)?],
            offsets,
            counts.len(),
            None,
        )
    });
    kernel.call([count, item])
}

fn range(call: &Call) -> Result<Operand> {
    let of = shared_type(&call.args.iter().collect::<Vec<_>>())?;
    call.require(matches!(call.args.len(), 1..=3) && matches!(of.kind, Kind::Int(_)))?;
    // A NULL is an error, since an array cannot be one.
    let args =
        call.args.iter().map(|arg| arg.cast(&arg.of.kind.clone().into())).collect::<Result<Vec<_>>>()?;
    let of = ColumnType::from(of.kind);
    let result = Kind::array(of.clone());
    let kernel = Kernel::new(call.name, result.clone(), move |args: &[ArrayRef]| {
        let column = |at: Option<usize>, default| {
            at.map_or_else(|| Ok(vec![default; args[0].len()]), |at| integers::read(&args[at]))
        };
        let [starts, ends, steps] = match args.len() {
            1 => [None, Some(0), None],
            given => [Some(0), Some(1), (given == 3).then_some(2)],
        };
        let (starts, ends, steps) = (column(starts, 0)?, column(ends, 0)?, column(steps, 1)?);
        if steps.contains(&0) {
            bail!(Invalid, "the step of a range cannot be 0");
        }
        let count =
            |row: usize| ((ends[row] - starts[row] + steps[row] - steps[row].signum()) / steps[row]).max(0);
        if (0..ends.len()).map(count).sum::<AnyInt>() > MAX_ITEMS {
            bail!(Limit, "range would make more than {MAX_ITEMS} numbers at once");
        }
        let mut items = vec![];
        (0..ends.len()).for_each(|row| items.extend((0..count(row)).map(|at| starts[row] + at * steps[row])));
        let offsets = OffsetBuffer::from_lengths((0..ends.len()).map(|row| count(row) as usize));
        result.assemble(vec![integers::make(&of.data_type(), &items, None)?], offsets, ends.len(), None)
    });
    kernel.call(&args)
}
