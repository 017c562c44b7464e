//! Functions of arrays that take a lambda, or go without one.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::{SortOptions, take};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::DFSchema;
use datafusion::logical_expr::ident;

use super::Nature::TakesNulls;
use super::array::{in_step, picked, rows};
use super::{Call, Family, Kernel, Operand, apply, evaluator, nan_last};
use crate::error::{Result, bail};

use super::lambda::Closure;
use crate::types::{Aggregation, AnyInt, ColumnType, Kind, Reducer, States, batch_of, disassemble, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("arrayMap", TakesNulls, |call| call.require(call.closure.is_some()).and_then(|()| mapped(call, Ok))),
    ("arrayFilter", TakesNulls, filter),
    ("arrayFirst arrayLast", TakesNulls, |call| {
        apply(
            "arrayElement",
            [&filter(call)?, &Operand::stored(if call.name == "arrayFirst" { 1 } else { -1 }, Kind::int(8))?],
        )
    }),
    ("arrayExists arrayAll arrayCount arrayFirstIndex", TakesNulls, tally),
    ("arraySort arrayReverseSort", TakesNulls, sort),
    ("arraySum arrayMin arrayMax arrayAvg", TakesNulls, reduce),
];

pub(crate) fn takes_lambda(name: &str) -> bool {
    FUNCTIONS.iter().any(|(names, ..)| names.split(' ').any(|known| known.eq_ignore_ascii_case(name)))
}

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
    // Each argument as the body sees it, for one element.
    let (mut inside, mut fields, mut inputs) = (vec![], vec![], vec![]);
    for (at, arg) in args.iter().enumerate() {
        if at >= count && arg.value().is_some() {
            inside.push(arg.clone());
            continue;
        }
        let (name, of) = (format!("arg{at}"), if at < count { arg.of.children()[0] } else { &arg.of });
        fields.push(of.or_null(true).field(&name));
        inside.push(Operand { expr: ident(name), of: of.clone() });
        inputs.push(arg);
    }
    let parameters = parameters(call, closure.parameters.len(), &inside[..count])?;
    let (result, schema) =
        (finish(closure.bind(&parameters, &inside, call.now)?)?, Arc::new(Schema::new(fields)));
    let (body, kind) =
        (evaluator(&result.expr, &DFSchema::try_from(Arc::clone(&schema))?)?, Kind::array(result.of));
    let of = kind.clone().nullable_if(args[..count].iter().any(|array| array.of.nullable));
    // All of the expression, since its display leaves out the types of its constants.
    let name =
        format!("arrayMap<{:x}>", xxhash_rust::xxh3::xxh3_128(format!("{:?}", result.expr).as_bytes()));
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

fn tally(call: &Call) -> Result<Operand> {
    let (name, tests) = (call.name, tested(call)?);
    let result = match name {
        "arrayCount" => Kind::UINT64,
        "arrayFirstIndex" => Kind::UINT32,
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
    let aggregation = Arc::new(
        Aggregation::new(reducer, vec![], &[values.of.children()[0].clone()]).map_err(|_| call.misuse())?,
    );
    let kernel = Kernel::taking_nulls(call.name, aggregation.result.clone(), move |args| {
        let ((items, offsets), mut states) =
            (disassemble(&args[0]), States::new(&aggregation, args[0].len()));
        states.add(
            &items,
            rows(&offsets).enumerate().flat_map(|(row, items)| items.map(move |item| (item, row))),
        )?;
        states.results(false)
    });
    let result = kernel.call([&values])?;
    match reducer.name() {
        "avg" => apply(
            "if",
            [&apply("empty", [&values])?, &Operand::constant(0_f64.into(), Kind::Float64), &result],
        ),
        _ => Ok(result),
    }
}
