//! Aggregate functions as scalar ones, and bitmaps, which are states of `groupBitmap`.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Nature::{Strict, TakesNulls};
use super::array::rows;
use super::rows::{Row, shaped};
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::Result;
use crate::syntax::Cursor;
use crate::types::{Aggregation, ColumnType, Combined, Datum, Kind, Reducer, States, common_type, in_step};

pub(super) const FUNCTIONS: &[Family] = &[
    ("arrayReduce('function', array, ...): An aggregate function of the items.", Strict, |call| {
        let arrays = shaped(call, "sa*")?.split_off(1);
        over_arrays(named(call, &Vec::from_iter(arrays.iter().map(|array| array.of.children()[0].clone())))?, &arrays)
    }),
    ("initializeAggregation('function', x, ...): An aggregate function of one row, such as `sumState`.", TakesNulls, |call| {
        let arrays = shaped(call, "s_*")?[1..].iter().map(|x| apply("array", [x])).collect::<Result<Vec<_>>>()?;
        let function = Combined::find(call.constant_text(&call.args[0])?);
        if call.args[1..].iter().any(|x| x.of.kind == Kind::Nothing) && function.is_some_and(|function| function.is_null_for_null()) {
            return Ok(Operand::null());
        }
        over_arrays(named(call, &Vec::from_iter(call.args[1..].iter().map(|x| x.of.clone())))?, &arrays)
    }),
    ("bitmapBuild(array): The bitmap of these integers.", Strict, |call| apply("arrayReduce", [&Operand::string("groupBitmapState"), &call.args::<1>()?[0]])),
    ("bitmapToArray(bitmap): Its integers, in order.", Strict, |call| to_array(call, &call.args::<1>()?[0])),
    ("bitmapCardinality(bitmap): How many integers it has.", Strict, |call| apply("length", [&to_array(call, &call.args::<1>()?[0])?])),
    ("bitmapContains(bitmap, n): Whether it has `n`.", Strict, |call| call.args().and_then(|[bitmap, n]| {
        let found = apply("has", [&to_array(call, bitmap)?, n])?;
        if n.of.nullable { apply("if", [&apply("isNull", [n])?, &Operand::null(), &found]) } else { Ok(found) }
    })),
    ("bitmapHasAny bitmapHasAll(a, b): Whether `a` has any of `b`, or all.", Strict, |call| {
        let [a, b] = call.args()?;
        apply(&call.name["bitmap".len()..], [&to_array(call, a)?, &to_array(call, b)?])
    }),
    ("bitmapAnd bitmapOr bitmapXor bitmapAndnot(a, b): The bitmap of what both have, either, just one, or only `a`.
      bitmapAndCardinality bitmapOrCardinality bitmapXorCardinality bitmapAndnotCardinality(a, b): Its size.", Strict, combined),
];

/// The function that the first argument names, for arguments of these types.
fn named(call: &Call, types: &[ColumnType]) -> Result<Aggregation> {
    let (name, parameters) = Cursor::parse(call.constant_text(&call.args[0])?, |cursor| {
        Ok((cursor.name()?, cursor.arguments(Cursor::expression)?))
    })?;
    Aggregation::named(&name, parameters.iter().map(ToString::to_string).collect(), types)
}

/// For each row, the aggregate of the items of `arrays`.
pub(super) fn over_arrays(aggregation: Aggregation, arrays: &[Operand]) -> Result<Operand> {
    let aggregation = Arc::new(aggregation);
    let kernel = Kernel::taking_nulls(
        format!("arrayReduce<{aggregation}>"),
        aggregation.result.clone(),
        move |args| {
            let ((items, offsets, _), mut states) =
                (in_step(args)?, States::new(&aggregation, args[0].len()));
            states.add(
                &items,
                rows(&offsets).enumerate().flat_map(|(row, items)| items.map(move |item| (item, row))),
            )?;
            states.results(false)
        },
    );
    kernel.call(arrays)
}

fn to_array(call: &Call, bitmap: &Operand) -> Result<Operand> {
    let Kind::State(state) = &bitmap.of.kind else { return Err(call.misuse()) };
    let (true, ([], [of])) = (state.reducer == Reducer::GROUP_BITMAP, state.unconditional()) else {
        return Err(call.misuse());
    };
    Kernel::making("bitmapToArray", Kind::array(of.kind.clone().into()).into(), |row| {
        Ok(Datum::decode(row.bytes(0)).unwrap_or_default())
    })
    .call([bitmap])
}

fn combined(call: &Call) -> Result<Operand> {
    let ([a, b], name) = (call.args()?, call.name.trim_end_matches("Cardinality"));
    let arrays = [to_array(call, a)?, to_array(call, b)?];
    let combine = move |row: &Row| {
        let [a, b] = [0, 1].map(|arg| BTreeSet::from_iter(row.items(arg)));
        let kept = match name {
            "bitmapAnd" => &a & &b,
            "bitmapOr" => &a | &b,
            "bitmapXor" => &a ^ &b,
            _ => &a - &b,
        };
        Ok(Datum::List(kept.into_iter().cloned().collect()))
    };
    let items =
        Kernel::making(name, common_type(arrays.iter().map(|array| &array.of))?, combine).call(&arrays)?;
    apply(if name == call.name { "bitmapBuild" } else { "length" }, [&items])
}
