//! Functions of whole maps. Most are those of an array of pairs.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::Array;

use super::Nature::{Lambda, Strict};
use super::composite::side;
use super::rows::{Row, shaped};
use super::{Call, Family, Kernel, Operand, Term, apply, call_with};
use crate::error::Result;
use crate::types::{Datum, Kind, common_type, disassemble};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "mapFromArrays map_from_arrays=mapFromArrays(keys, values): The map of these keys and values.",
        Strict,
        |call| of_pairs(call, &super::call("arrayZip", shaped(call, "aa")?, call.now)?),
    ),
    (
        "mapFilter((key, value) -> test, map): The entries for which the lambda holds.
      mapApply((key, value) -> (key, value), map): The entries that the lambda makes.
      mapSort mapReverseSort([(key, value) -> by, ]map): In the order of its keys, or of the lambda.
      mapExists mapAll((key, value) -> test, map): Whether the lambda holds for any entry, or for all.",
        Lambda,
        with_lambda,
    ),
    ("mapConcat(map, ...): The entries of all of them.", Strict, |call| {
        of_pairs(
            call,
            &super::call(
                "arrayConcat",
                call.args.iter().map(|map| pairs(call, map)).collect::<Result<_>>()?,
                call.now,
            )?,
        )
    }),
    ("mapUpdate(map, changes): With the entries of `changes` in place of its own.", Strict, update),
    ("mapAdd(map, ...): The sum for each key.", Strict, |call| {
        apply(
            "arrayReduce",
            [&Operand::string("sumMap"), &super::call("array", call.args.clone(), call.now)?],
        )
    }),
    ("mapExtractKeyLike(map, pattern): The entries whose keys are `LIKE` the pattern.", Strict, |call| {
        let [map, pattern] = call.args()?;
        let test = Term::Call("like".into(), vec![Term::Parameter(0), Term::Value(pattern.clone())]);
        Term::call("mapFilter", vec![Term::Lambda(0..2, Box::new(test)), Term::Value(map.clone())], call.now)?
            .into_value()
    }),
];

fn pairs(call: &Call, map: &Operand) -> Result<Operand> {
    apply("arrayZip", [&side(call, map, 0)?, &side(call, map, 1)?])
}

fn of_pairs(call: &Call, pairs: &Operand) -> Result<Operand> {
    let pair = pairs.of.children()[0];
    let (Kind::Tuple(_), [key, value]) = (&pair.kind, &pair.children()[..]) else {
        return Err(call.misuse());
    };
    call.require(!key.nullable)?;
    let result = Kind::Map(Arc::new([(*key).clone(), (*value).clone()]));
    let kernel = Kernel::new("mapFromPairs", result.clone(), move |args| {
        let (pairs, offsets) = disassemble(&args[0]);
        result.assemble(disassemble(&pairs[0]).0, offsets, args[0].len(), args[0].nulls().cloned())
    });
    kernel.call([pairs])
}

fn with_lambda(call: &Call) -> Result<Operand> {
    let mut args = call.args.clone();
    let map = args.first_mut().ok_or_else(|| call.misuse())?;
    if call.closure.is_none() && call.name.ends_with("Sort") {
        let by_key = Term::Lambda(0..2, Box::new(Term::Parameter(0)));
        return Term::call(
            call.name,
            [by_key].into_iter().chain(call.args.iter().cloned().map(Term::Value)).collect(),
            call.now,
        )?
        .into_value();
    }
    *map = pairs(call, map)?;
    let name = call.name.replace("Apply", "Map").replacen("map", "array", 1);
    let result = call_with(&name, call.closure.clone(), args, call.now)?;
    if matches!(call.name, "mapExists" | "mapAll") { Ok(result) } else { of_pairs(call, &result) }
}

fn update(call: &Call) -> Result<Operand> {
    let args = shaped(call, "mm")?;
    let kind = common_type(args.iter().map(|map| &map.of))?.kind;
    let updated = |row: &Row| {
        let changed = BTreeSet::from_iter(row.items(1).iter().map(|pair| pair.items().first()));
        Ok(Datum::List(
            row.items(0)
                .iter()
                .filter(|pair| !changed.contains(&pair.items().first()))
                .chain(row.items(1))
                .cloned()
                .collect(),
        ))
    };
    Kernel::making(call.name, kind.clone().into(), updated).call([&args[0].to(&kind)?, &args[1].to(&kind)?])
}
