//! `CAST` and the `toType` functions.

use datafusion::arrow::array::AsArray;

use super::Nature::{Strict, TakesNulls};
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;
use crate::types::time::Zone;
use crate::types::{ColumnBuilder, ColumnType, Kind, States, Value};

pub(super) const FUNCTIONS: &[Family] = &[
    ("CAST", TakesNulls, |call| call.args().and_then(|[x, to]| x.cast(&call.constant_text(to)?.parse()?))),
    (
        "toUInt8 toUInt16 toUInt32 toUInt64 toInt8 toInt16 toInt32 toInt64 toFloat32 toFloat64 toBool toString
        toFixedString toDecimal32 toDecimal64 toDecimal128 toDate date=toDate toDate32 toDateTime toDateTime64
        toUUID toIPv4 toIPv6",
        Strict,
        to_type,
    ),
    (
        "toUInt8OrNull toUInt16OrNull toUInt32OrNull toUInt64OrNull toInt8OrNull toInt16OrNull toInt32OrNull
        toInt64OrNull toFloat32OrNull toFloat64OrNull toDateOrNull toDateTimeOrNull toUUIDOrNull toIPv4OrNull
        toUInt8OrZero toUInt16OrZero toUInt32OrZero toUInt64OrZero toInt8OrZero toInt16OrZero toInt32OrZero
        toInt64OrZero toFloat32OrZero toFloat64OrZero toDateOrZero toDateTimeOrZero toUUIDOrZero toIPv4OrZero
         toIPv6OrNull toDate32OrNull toDateTime64OrNull toDecimal32OrNull toDecimal64OrNull toDecimal128OrNull
         toIPv6OrZero toDate32OrZero toDateTime64OrZero toDecimal32OrZero toDecimal64OrZero toDecimal128OrZero",
        Strict,
        parse_or_default,
    ),
    ("toLowCardinality", TakesNulls, |call| {
        call.args().and_then(|[x]| x.cast(&format!("LowCardinality({})", x.of.kind.clone().nullable_if(x.of.nullable)).parse()?))
    }),
    ("materialize", TakesNulls, |call| call.args().map(|[x]| x.clone())),
("finalizeAggregation", Strict, finalize),
("toTypeName", TakesNulls, |call| call.args().map(|[x]| Operand::string(x.of.to_string()))),
];

fn to_type(call: &Call) -> Result<Operand> {
    target(call, &call.name["to".len()..]).and_then(|(x, kind)| x.to(&kind))
}

/// The value to convert, and the type that `name` and the other arguments stand for.
fn target(call: &Call, name: &str) -> Result<(Operand, Kind)> {
    let (x, mut rest) = call.args.split_first().ok_or_else(|| call.misuse())?;
    let mut zone = x.of.kind.zone().cloned().unwrap_or(Zone::UNSTATED);
    let mut x = x.clone();
    if let [before @ .., last] = rest
        && last.of.kind == Kind::String
        && (name.starts_with("Date") || name == "String")
    {
        (zone, rest) = (Zone::named(call.constant_text(last)?)?, before);
        x = super::time::in_zone(&x, &zone)?;
    }
    let kind = match (name, rest) {
        ("DateTime", []) => Kind::DateTime(zone),
        ("DateTime" | "DateTime64", [digits]) => Kind::date_time64(call.constant_integer(digits)?, zone)?,
        ("FixedString" | "Decimal32" | "Decimal64" | "Decimal128", [size]) => {
            format!("{name}({})", call.constant_integer(size)?).parse::<ColumnType>()?.kind
        }
        (_, []) => name.parse::<ColumnType>().map_err(|_| call.misuse())?.kind,
        _ => return Err(call.misuse()),
    };
    Ok((x, kind))
}

/// These functions are used to validate, so they forgive less than a reader of files does.
fn is_tidy(text: &str, kind: &Kind) -> bool {
    match kind {
        Kind::Int(_) => {
            text.strip_prefix(['+', '-']).unwrap_or(text).bytes().all(|byte| byte.is_ascii_digit())
        }
        Kind::Float32 | Kind::Float64 => text.parse::<f64>().is_ok(),
        _ => text.trim() == text,
    }
}

fn parse_or_default(call: &Call) -> Result<Operand> {
    let (text, kind) = target(call, &call.name["to".len()..call.name.len() - "OrNull".len()])?;
    call.require(text.of.kind.is_text())?;
    let of = ColumnType::from(kind);
    let (fallback, of) = (of.default_value()?, of.or_null(text.of.nullable || call.name.ends_with("OrNull")));
    let fallback = (!call.name.ends_with("OrNull")).then_some(fallback);
    let kernel = Kernel::taking_nulls(call.name, of.clone(), move |args| {
        let mut builder = ColumnBuilder::new(&of);
        let mut failed = vec![];
        for text in args[0].as_string_view() {
            let has_failed = text.is_some_and(|text| !is_tidy(text, &of.kind))
                || builder.push(&text.map_or(Value::Null, |text| Value::Text(text.into()))).is_err();
            if has_failed {
                builder.push_default();
            }
            failed.push(has_failed);
        }
        let parsed = builder.finish()?;
        match &fallback {
            Some(zero) => Ok(datafusion::arrow::compute::kernels::zip::zip(
                &failed.into(),
                &zero.to_scalar()?,
                &parsed,
            )?),
            None => Ok(parsed),
        }
    });
    kernel.call([&text.to(&Kind::String)?])
}

fn finalize(call: &Call) -> Result<Operand> {
    let [state] = call.args()?;
    let Kind::State(aggregation) = state.of.kind.clone() else { return Err(call.misuse()) };
    Kernel::taking_nulls(call.name, aggregation.result.clone(), move |args| {
        States::of(&aggregation, &args[0])?.results(false)
    })
    .call([state])
}
