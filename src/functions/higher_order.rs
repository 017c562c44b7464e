//! Functions of arrays that take a lambda, or go without one.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{SortOptions, interleave, take};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::DFSchema;
use datafusion::logical_expr::ident;

use super::Nature::Lambda;
use super::array::{picked, rows};
use super::{Call, Family, Kernel, Operand, apply, evaluator, nan_last};
use crate::error::{Result, bail, error};

use super::lambda::Closure;
use crate::types::{
    Aggregation, AnyInt, ColumnType, Kind, Reducer, batch_of, disassemble, in_step, integers,
};

pub(super) const FUNCTIONS: &[Family] = &[
    ("arrayMap(x -> y, array, ...): The lambda's result for each item.", Lambda, |call| call.require(call.closure.is_some()).and_then(|()| mapped(call, Ok))),
    ("arrayFilter(x -> test, array, ...): The items for which the lambda holds.", Lambda, filter),
    ("arrayFirst arrayLast arrayFirstOrNull arrayLastOrNull(x -> test, array, ...): The first or last of those items.", Lambda, |call| {
 let found = filter(call)?;
 let found = found.to(&Kind::array(found.of.children()[0].or_null(call.name.ends_with("OrNull"))))?;
 apply("arrayElement", [&found, &Operand::stored(if call.name.starts_with("arrayFirst") { 1 } else { -1 }, Kind::int(8))?])
}),
("arrayFill arrayReverseFill(x -> test, array, ...): Where the lambda fails, the item before or after.", Lambda, fill),
("arraySplit arrayReverseSplit(x -> test, array, ...): Cut before or after each item for which the lambda holds.", Lambda, split),
("arrayFold((total, x) -> total, array, ..., start): The lambda applied to each item in turn.", Lambda, fold),
    ("arrayExists arrayAll arrayCount([x -> test, ]array, ...): Whether it holds for any item, for all, or how often.
         arrayFirstIndex arrayLastIndex(x -> test, array, ...): The first or last position where it holds, or 0.", Lambda, tally),
    ("arraySort arrayReverseSort([x -> by, ]array, ...): In order.", Lambda, sort),
    ("arraySum arrayMin arrayMax arrayAvg([x -> y, ]array, ...): That aggregate of the items.", Lambda, reduce),
];

/// The first array.
fn subject(call: &Call) -> Result<&Operand> {
    call.args.first().ok_or_else(|| call.misuse())
}

/// The values of a lambda's parameters: an element of each array, or each field of one array's tuple.
fn parameters(call: &Call, count: usize, elements: &[Operand]) -> Result<Vec<Operand>> {
    match elements {
        _ if elements.len() == count => Ok(elements.to_vec()),
        [tuple] if matches!(&tuple.of.kind, Kind::Tuple(fields) if fields.len() == count) => {
            super::elements(tuple)
        }
        _ => bail!(Invalid, "the lambda of {} needs one parameter for each array after it", call.name),
    }
}

/// Each of `args` as a lambda's body sees it, where the first `arrays` stand for one element. Also the columns that the body
/// reads, and the arguments that give those. From `constants` on, a constant needs no column.
fn seen_inside(
    args: &[Operand],
    arrays: usize,
    constants: usize,
) -> (Vec<Operand>, SchemaRef, Vec<&Operand>) {
    let (mut inside, mut fields, mut inputs) = (vec![], vec![], vec![]);
    for (at, arg) in args.iter().enumerate() {
        if at >= constants && arg.value().is_some() {
            inside.push(arg.clone());
            continue;
        }
        let (name, of) = (format!("arg{at}"), if at < arrays { arg.of.children()[0] } else { &arg.of });
        fields.push(of.or_null(true).field(&name));
        inside.push(Operand { expr: ident(name), of: of.clone() });
        inputs.push(arg);
    }
    (inside, Arc::new(Schema::new(fields)), inputs)
}

/// From all of the expression, since its display leaves out the types of its constants.
fn named(function: &str, body: &Operand) -> String {
    format!("{function}<{:x}>", xxhash_rust::xxh3::xxh3_128(format!("{:?}", body.expr).as_bytes()))
}

/// For each element, what `finish` makes of the lambda's result, or without a lambda of the element itself.
fn mapped(call: &Call, finish: impl Fn(Operand) -> Result<Operand>) -> Result<Operand> {
    let identity = Closure::identity();
    let (closure, args) = match &call.closure {
        Some(closure) => (closure, &call.args[..]),
        None => (&identity, &call.args::<1>()?[..]),
    };
    let count = closure.arrays;
    call.require(
        (1..=args.len()).contains(&count)
            && args[..count].iter().all(|array| matches!(array.of.kind, Kind::Array(_))),
    )?;
    let (inside, schema, inputs) = seen_inside(args, count, count);
    let parameters = parameters(call, closure.parameters.len(), &inside[..count])?;
    let result = finish(closure.bind(&parameters, &inside, call.now)?)?;
    let name = named("arrayMap", &result);
    let (body, kind) =
        (evaluator(&result.expr, &DFSchema::try_from(Arc::clone(&schema))?)?, Kind::array(result.of));
    let of = kind.clone().nullable_if(args[..count].iter().any(|array| array.of.nullable));
    let kernel = Kernel::taking_nulls(name, of, move |args| {
        let (mut columns, offsets, nulls) = in_step(&args[..count])?;
        let owners: UInt32Array = rows(&offsets)
            .zip(0..)
            .flat_map(|(items, row)| items.map(move |_| row))
            .collect::<Vec<u32>>()
            .into();
        for captured in &args[count..] {
            columns.push(take(captured, &owners, None)?);
        }
        let items = match owners.len() {
            0 => datafusion::arrow::array::new_empty_array(
                &ColumnType::from(kind.clone()).children()[0].data_type(),
            ),
            items => body.evaluate(&batch_of(&schema, columns, items)?)?.into_array(items)?,
        };
        kind.assemble(vec![items], offsets, args[0].len(), nulls)
    });
    kernel.call(inputs)
}

/// Whether the lambda holds for each element, which NULL does not.
fn tested(call: &Call) -> Result<Operand> {
    mapped(call, |result| Ok(Operand { expr: result.condition()?.is_true(), of: Kind::Bool.into() }))
}

fn filter(call: &Call) -> Result<Operand> {
    call.require(call.closure.is_some())?;
    let (array, tests) = (subject(call)?, tested(call)?);
    let kind = array.of.kind.clone();
    let kernel = Kernel::new("arrayFilter", kind.clone(), move |args| {
        let tests = disassemble(&args[1]).0.remove(0);
        picked(&args[0], &kind, |_, items| Ok(items.filter(|item| tests.as_boolean().value(*item)).collect()))
    });
    kernel.call([array, &tests])
}

fn fill(call: &Call) -> Result<Operand> {
    let (array, tests, is_reversed) = (subject(call)?, tested(call)?, call.name == "arrayReverseFill");
    let kind = array.of.kind.clone();
    let kernel = Kernel::new(call.name, kind.clone(), move |args| {
        let tests = disassemble(&args[1]).0.remove(0);
        let sources = |latest: &mut Option<usize>, item| {
            *latest = latest.filter(|_| !tests.as_boolean().value(item)).or(Some(item));
            *latest
        };
        picked(&args[0], &kind, |_, items| {
            Ok(match is_reversed {
                true => Vec::from_iter(items.rev().scan(None, sources)).into_iter().rev().collect(),
                false => items.scan(None, sources).collect(),
            })
        })
    });
    kernel.call([array, &tests])
}

fn split(call: &Call) -> Result<Operand> {
    let (array, tests, after) =
        (subject(call)?, tested(call)?, usize::from(call.name == "arrayReverseSplit"));
    let (kind, result) = (array.of.kind.clone(), Kind::array(array.of.kind.clone().into()));
    let kernel = Kernel::new(call.name, result.clone(), move |args| {
        let ((items, offsets), tests, mut starts) =
            (disassemble(&args[0]), disassemble(&args[1]).0.remove(0), vec![]);
        let count = |own: Range<usize>| {
            let (before, first) = (starts.len(), own.start);
            starts.extend(
                own.filter(|item| *item == first || tests.as_boolean().value(item - after))
                    .map(|item| item as i32),
            );
            starts.len() - before
        };
        let (outer, pieces) = (OffsetBuffer::from_lengths(rows(&offsets).map(count)), starts.len());
        starts.push(items[0].len() as i32);
        result.assemble(
            vec![kind.assemble(items, OffsetBuffer::new(starts.into()), pieces, None)?],
            outer,
            args[0].len(),
            args[0].nulls().cloned(),
        )
    });
    kernel.call([array, &tests])
}

fn fold(call: &Call) -> Result<Operand> {
    let closure = call
        .closure
        .as_ref()
        .filter(|closure| closure.arrays >= 2 && closure.arrays == closure.parameters.len());
    let closure =
        closure.ok_or_else(|| error!(Invalid, "write arrayFold((total, x) -> ..., array, start)"))?;
    let count = closure.arrays - 1;
    call.require(call.args[..count].iter().all(|array| matches!(array.of.kind, Kind::Array(_))))?;
    let (inside, schema, inputs) = seen_inside(&call.args, count, count + 1);
    let (parameters, of) = ([&inside[count..=count], &inside[..count]].concat(), call.args[count].of.clone());
    let result = closure.bind(&parameters, &inside, call.now)?;
    if result.of.kind != of.kind {
        bail!(Invalid, "the lambda of arrayFold gives {}, so its start must be one, and not {of}", result.of);
    }
    let result = result.cast(&of)?;
    let body = evaluator(&result.expr, &DFSchema::try_from(Arc::clone(&schema))?)?;
    let kernel = Kernel::taking_nulls(named("arrayFold", &result), of, move |args| {
        let ((items, offsets, _), mut totals) = (in_step(&args[..count])?, Arc::clone(&args[count]));
        // One step takes the next item of every row that has one.
        for step in 0..offsets.lengths().max().unwrap_or(0) {
            let (owners, positions): (Vec<u32>, Vec<u32>) = rows(&offsets)
                .zip(0..)
                .filter_map(|(mut own, row)| Some((row, own.nth(step)? as u32)))
                .unzip();
            let (owners, positions) = (UInt32Array::from(owners), UInt32Array::from(positions));
            let of_rows =
                [&totals].into_iter().chain(&args[count + 1..]).map(|values| take(values, &owners, None));
            let columns = items
                .iter()
                .map(|items| take(items, &positions, None))
                .chain(of_rows)
                .collect::<Result<_, _>>()?;
            let next = body.evaluate(&batch_of(&schema, columns, owners.len())?)?.into_array(owners.len())?;
            let mut order = Vec::from_iter((0..totals.len()).map(|row| (0, row)));
            owners.values().iter().zip(0..).for_each(|(row, at)| order[*row as usize] = (1, at));
            totals = interleave(&[&totals, &next], &order)?;
        }
        Ok(totals)
    });
    kernel.call(inputs)
}

fn tally(call: &Call) -> Result<Operand> {
    let (name, tests) = (call.name, tested(call)?);
    let result = match name {
        "arrayCount" => Kind::UINT64,
        "arrayFirstIndex" | "arrayLastIndex" => Kind::UINT32,
        _ => Kind::UINT8,
    };
    let data_type = result.data_type();
    let kernel = Kernel::new(name, result, move |args| {
        let (tests, offsets) = disassemble(&args[0]);
        let (tests, mut results) = (tests[0].as_boolean(), vec![]);
        for items in rows(&offsets) {
            let mut holds = items.map(|item| tests.value(item));
            results.push(match name {
                "arrayExists" => holds.any(|holds| holds).into(),
                "arrayAll" => holds.all(|holds| holds).into(),
                "arrayLastIndex" => holds.rposition(|holds| holds).map_or(0, |at| at as AnyInt + 1),
                "arrayCount" => holds.filter(|holds| *holds).count() as AnyInt,
                _ => holds.position(|holds| holds).map_or(0, |at| at as AnyInt + 1),
            });
        }
        integers::make(&data_type, &results, args[0].nulls().cloned())
    });
    kernel.call([&tests])
}

fn sort(call: &Call) -> Result<Operand> {
    // In either direction NaN comes after the numbers, and then NULL.
    let key = |x: Operand| {
        let number = Operand { expr: nan_last(&x)?, of: x.of.or_null(x.of.kind.is_float()) };
        apply("tuple", [&number, &apply("isNull", [&x])?])
    };
    let (array, keys, descending) = (subject(call)?, mapped(call, key)?, call.name == "arrayReverseSort");
    let kind = array.of.kind.clone();
    let kernel = Kernel::new(call.name, kind.clone(), move |args| {
        let keys = disassemble(&disassemble(&args[1]).0[0]).0;
        let field = |(key, descending): (&ArrayRef, bool)| {
            SortField::new_with_options(key.data_type().clone(), SortOptions::new(descending, false))
        };
        let keys = RowConverter::new(keys.iter().zip([descending, false]).map(field).collect())?
            .convert_columns(&keys)?;
        let sorted = |_, items: Range<usize>| {
            let mut items = Vec::from_iter(items);
            items.sort_by_key(|item| keys.row(*item));
            Ok(items)
        };
        picked(&args[0], &kind, sorted)
    });
    kernel.call([array, &keys])
}

fn reduce(call: &Call) -> Result<Operand> {
    let values = mapped(call, Ok)?;
    let reducer = Reducer::find(&call.name["array".len()..]).ok_or_else(|| call.misuse())?;
    let aggregation =
        Aggregation::new(reducer, vec![], &[values.of.children()[0].clone()]).map_err(|_| call.misuse())?;
    let result = super::states::over_arrays(aggregation, std::slice::from_ref(&values))?;
    match reducer.name() {
        "avg" if !result.of.kind.is_float() => Err(call.misuse()),
        "avg" => apply(
            "if",
            [&apply("empty", [&values])?, &Operand::constant(0_f64.into(), Kind::Float64), &result],
        ),
        _ => Ok(result),
    }
}
