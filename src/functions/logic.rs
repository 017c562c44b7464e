//! Conditions, branches and NULL.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt8Array, UInt32Array};
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{is_not_null, take};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Case, Expr};
use xxhash_rust::xxh3::xxh3_128;

use super::Nature::TakesNulls;
use super::guard::guarded;
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::{Error, Result, error};
use crate::types::{ColumnType, Datum, Kind, Overflow, common_type, disassemble};

pub(super) const FUNCTIONS: &[Family] = &[
    ("and or xor not(condition, ...): That connective. Prunes.", TakesNulls, connective),
    (
        "if multiIf(condition, then, ..., else): The result of the first condition that holds.",
        TakesNulls,
        |call| branches(call, &call.args),
    ),
    ("isNull isNotNull(x): Whether it is NULL, or is not. Prunes.", TakesNulls, null_test),
    ("coalesce ifNull(x, ...): The first that is not NULL.", TakesNulls, coalesce),
    ("nullIf(x, y): NULL if they are equal, and otherwise `x`.", TakesNulls, null_if),
    ("least greatest(x, ...): The least or the greatest.", TakesNulls, extreme),
    ("ignore(x, ...): 0, after computing its arguments.", TakesNulls, ignore),
    ("isZeroOrNull(x): Whether it is 0 or NULL.", TakesNulls, |call| {
        let ([x], zero) = (call.args()?, Operand::stored(0, Kind::UINT8)?);
        apply("ifNull", [&apply("equals", [x, &zero])?, &Operand::stored(1, Kind::UINT8)?])
    }),
    (
        "transform(x, [from, ...], [to, ...][, default]): The `to` of the `from` that equals `x`, or else `default` or `x`.",
        TakesNulls,
        transform,
    ),
    (
        "throwIf(condition[, 'message']): An error if the condition holds, and otherwise 0.",
        TakesNulls,
        throw_if,
    ),
    ("toNullable assumeNotNull(x): `x` in a type with NULL, or without.", TakesNulls, nullability),
];

/// Joins at least one condition into a shallow tree, keeping their order.
pub(super) fn balanced(mut conditions: Vec<Expr>, join: fn(Expr, Expr) -> Expr) -> Expr {
    if conditions.len() == 1 {
        return conditions.remove(0);
    }
    let later = conditions.split_off(conditions.len().div_ceil(2));
    join(balanced(conditions, join), balanced(later, join))
}

fn connective(call: &Call) -> Result<Operand> {
    call.require(if call.name == "not" { call.args.len() == 1 } else { call.args.len() >= 2 })?;
    let mut conditions = call.args.iter().map(Operand::condition).collect::<Result<Vec<_>>>()?;
    let expr = match call.name {
        "and" => balanced(guarded(conditions, Expr::and, false)?, Expr::and),
        "or" => balanced(guarded(conditions, Expr::or, true)?, Expr::or),
        "xor" => balanced(conditions, Expr::not_eq),
        _ => Expr::Not(Box::new(conditions.remove(0))),
    };
    let nullable = call.args.iter().any(|arg| arg.of.nullable);
    Ok(match call.args.iter().any(|arg| arg.of.kind == Kind::Bool) {
        true => Operand { expr, of: Kind::Bool.nullable_if(nullable) },
        false => Operand::from_condition(expr, nullable),
    })
}

/// As [`common_type`], but a constant does not stand in the way if a signed type holds it.
pub(super) fn shared_type(operands: &[&Operand]) -> Result<ColumnType> {
    common_type(operands.iter().map(|operand| &operand.of)).or_else(|error| {
        let is_small = |operand: &Operand| {
            operand.of.kind == Kind::UINT64 && operand.integer().is_some_and(|n| n <= i64::MAX.into())
        };
        let signed = ColumnType::from(Kind::INT64);
        common_type(operands.iter().map(|operand| if is_small(operand) { &signed } else { &operand.of }))
            .or(Err(error))
    })
}

/// `args` are pairs of a condition and a result, then the result if none holds.
fn branches(call: &Call, args: &[Operand]) -> Result<Operand> {
    let (pairs, [otherwise]) = args.as_chunks::<2>() else { return Err(call.misuse()) };
    call.require(!pairs.is_empty())?;
    let results: Vec<_> = pairs.iter().map(|[_, result]| result).chain([otherwise]).collect();
    // ClickHouse joins UInt64 and a signed integer in a Variant. A Decimal shows the same digits.
    let are_integers = results.iter().all(|result| matches!(result.of.kind, Kind::Int(_) | Kind::Nothing));
    let widest = Kind::Decimal { precision: 20, scale: 0 }
        .nullable_if(results.iter().any(|result| result.of.nullable));
    let of = shared_type(&results).or_else(|error| if are_integers { Ok(widest) } else { Err(error) })?;
    let result = |operand: &Operand| operand.to(&of.kind).map(|operand| Box::new(operand.expr));
    let cases = pairs.iter().map(|[condition, then]| Ok((Box::new(condition.condition()?), result(then)?)));
    let expr = Expr::Case(Case::new(None, cases.collect::<Result<_>>()?, Some(result(otherwise)?)));
    Ok(Operand { expr, of })
}

fn null_test(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    let test = if call.name == "isNull" { Expr::is_null } else { Expr::is_not_null };
    Ok(Operand::from_condition(test(x.expr.clone()), false))
}

fn coalesce(call: &Call) -> Result<Operand> {
    let needed = call.args.iter().position(|arg| !arg.of.nullable).map_or(call.args.len(), |last| last + 1);
    call.require(needed > 0)?;
    let args: Vec<_> = call.args[..needed].iter().collect();
    let kind = shared_type(&args)?.kind;
    args[1..].iter().try_fold(args[0].to(&kind)?, |first, second| {
        let kernel = Kernel::taking_nulls("ifNull", kind.clone().nullable_if(second.of.nullable), |args| {
            Ok(zip(&is_not_null(&args[0])?, &args[0], &args[1])?)
        });
        kernel.call([&first, &second.to(&kind)?])
    })
}

fn null_if(call: &Call) -> Result<Operand> {
    let [x, unwanted] = call.args()?;
    branches(call, &[apply("equals", [x, unwanted])?, Operand::null(), x.clone()])
}

fn extreme(call: &Call) -> Result<Operand> {
    use datafusion::functions::core::{greatest, least};
    call.require(!call.args.is_empty())?;
    let kind = shared_type(&call.args.iter().collect::<Vec<_>>())?.kind;
    let args = call.args.iter().map(|arg| Ok(arg.to(&kind)?.expr)).collect::<Result<_>>()?;
    let expr = if call.name == "least" { least() } else { greatest() }.call(args);
    Ok(Operand { expr, of: kind.nullable_if(call.args.iter().all(|arg| arg.of.nullable)) })
}

fn transform(call: &Call) -> Result<Operand> {
    let ([x, from, to], default) = call.args_and_optional()?;
    let (Kind::Array(key), Kind::Array(value), Some(keys), Some(_)) =
        (&from.of.kind, &to.of.kind, from.value(), to.value())
    else {
        return Err(call.misuse());
    };
    let default = default.unwrap_or(x);
    let of = common_type([&**value, &default.of])?;
    if x.of.kind == Kind::Nothing {
        return default.cast(&of);
    }
    let items = |constant: &Operand| {
        Ok::<_, Error>(disassemble(&constant.value().unwrap_or(keys).to_array()?).0.remove(0))
    };
    let (keys, values) = (items(from)?, items(&to.to(&Kind::array(of.clone()))?)?);
    if keys.len() != values.len() {
        return Err(error!(Invalid, "the two arrays of transform must be equally long"));
    }
    let mut positions = BTreeMap::new();
    for at in 0..keys.len() {
        let key = Operand::first_of(&keys.slice(at, 1), (**key).clone())?;
        let equal = if key.value().is_some_and(ScalarValue::is_null) {
            Some(vec![ScalarValue::Null])
        } else {
            super::set::exactly(&key, &x.of.kind)?
        };
        for equal in equal.ok_or_else(|| call.misuse())? {
            positions.entry(Datum::read(&equal.to_array()?)?.remove(0)).or_insert(at as u32);
        }
    }
    let name =
        format!("transform<{:x}>", xxh3_128(format!("{positions:?} {:?}", Datum::read(&values)?).as_bytes()));
    let kernel = Kernel::taking_nulls(name, of.clone(), move |args| {
        let found: UInt32Array =
            Datum::read(&args[0])?.iter().map(|key| positions.get(key).copied()).collect();
        Ok(zip(&is_not_null(&found)?, &take(&values, &found, None)?, &args[1])?)
    });
    kernel.call([x, &default.to(&of.kind)?])
}

/// 0, after its arguments have been computed.
fn ignore(call: &Call) -> Result<Operand> {
    let zeros =
        |args: &[ArrayRef]| Ok(Arc::new(UInt8Array::from_value(0, args.first().map_or(1, Array::len))) as _);
    Kernel::taking_nulls(call.name, Kind::UINT8.into(), zeros).call(&call.args)
}

/// 0, or an error if its condition holds.
fn throw_if(call: &Call) -> Result<Operand> {
    let ([condition], message) = call.args_and_optional()?;
    let message = message.cloned().unwrap_or_else(|| Operand::string("the condition of throwIf holds"));
    let text = call.constant_text(&message)?.to_owned();
    let kernel = Kernel::taking_nulls(call.name, Kind::UINT8.into(), move |args| {
        match args[0].as_boolean().true_count() {
            0 => Ok(Arc::new(UInt8Array::from_value(0, args[0].len())) as _),
            _ => Err(error!(Invalid, "{text}")),
        }
    });
    let of = Kind::Bool.nullable_if(condition.of.nullable);
    kernel.call([&Operand { expr: condition.condition()?, of }, &message])
}

fn nullability(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    if x.of.kind.is_mixed() {
        // NULL is one of its values.
        return Ok(x.clone());
    }
    x.converted(&ColumnType { nullable: call.name == "toNullable", ..x.of.clone() }, Overflow::Refuse)
}
