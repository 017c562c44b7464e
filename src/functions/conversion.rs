//! `CAST` and the `toType` functions.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use datafusion::arrow::compute::concat;

use super::Nature::{Conversion, Strict, TakesNulls};
use super::{Call, Family, Kernel, Operand};
use crate::error::{Result, bail};
use crate::types::time::Zone;
use crate::types::{
    ColumnBuilder, ColumnType, Datum, Kind, Overflow, States, Value, convert, is_convertible,
};

pub(super) const FUNCTIONS: &[Family] = &[
    ("CAST(x, 'type'): `x` in that type. Prunes where it keeps order.", TakesNulls, |call| call.args().and_then(|[x, to]| cast(x, &call.constant_text(to)?.parse()?))),
    ("toUInt8 toUInt16 toUInt32 toUInt64 toUInt128 toUInt256 toInt8 toInt16 toInt32 toInt64 toInt128
         toInt256 toBFloat16 toFloat32 toFloat64 toDate toDate32 toDateTime toDateTime64 toTime toTime64
         toDecimal32 toDecimal64 toDecimal128 toDecimal256 toUUID toIPv4 toIPv6 date=toDate toBool
         toString toFixedString(x[, scale or size][, zone]): `x` in that type. Prunes where it keeps order.", Conversion, to_type),
("toUInt8OrNull toUInt16OrNull toUInt32OrNull toUInt64OrNull toUInt128OrNull toUInt256OrNull
         toInt8OrNull toInt16OrNull toInt32OrNull toInt64OrNull toInt128OrNull toInt256OrNull
         toBFloat16OrNull toFloat32OrNull toFloat64OrNull toDateOrNull toDate32OrNull toDateTimeOrNull
         toDateTime64OrNull toTimeOrNull toTime64OrNull toDecimal32OrNull toDecimal64OrNull
         toDecimal128OrNull toDecimal256OrNull toUUIDOrNull toIPv4OrNull toIPv6OrNull(text, ...): The text in that type, or NULL.
         toUInt8OrZero toUInt16OrZero toUInt32OrZero toUInt64OrZero toUInt128OrZero toUInt256OrZero
         toInt8OrZero toInt16OrZero toInt32OrZero toInt64OrZero toInt128OrZero toInt256OrZero
         toBFloat16OrZero toFloat32OrZero toFloat64OrZero toDateOrZero toDate32OrZero toDateTimeOrZero
         toDateTime64OrZero toTimeOrZero toTime64OrZero toDecimal32OrZero toDecimal64OrZero
         toDecimal128OrZero toDecimal256OrZero toUUIDOrZero toIPv4OrZero toIPv6OrZero(text, ...): The text in that type, or zero.", Strict, parse_or_default),
("toUInt8OrDefault toUInt16OrDefault toUInt32OrDefault toUInt64OrDefault toUInt128OrDefault
         toUInt256OrDefault toInt8OrDefault toInt16OrDefault toInt32OrDefault toInt64OrDefault
         toInt128OrDefault toInt256OrDefault toFloat32OrDefault toFloat64OrDefault toDateOrDefault
         toDate32OrDefault toDateTimeOrDefault toDateTime64OrDefault toDecimal32OrDefault
         toDecimal64OrDefault toDecimal128OrDefault toDecimal256OrDefault toUUIDOrDefault
         toIPv4OrDefault toIPv6OrDefault(x, ...[, default]): `x` in that type, or a default if it does not fit.", TakesNulls, to_type_or_default),
("accurateCast(x, 'type'): As `CAST`, but an error if the value does not fit.
      accurateCastOrNull accurateCastOrDefault(x, 'type'[, default]): As `CAST`, with NULL or a default if the value does not fit.", TakesNulls, accurate),
("toLowCardinality(x): `x` as a LowCardinality.", TakesNulls, |call| {
        call.args().and_then(|[x]| x.cast(&format!("LowCardinality({})", x.of.kind.clone().nullable_if(x.of.nullable)).parse()?))
    }),
    ("materialize(x): `x` itself.", TakesNulls, |call| call.args().map(|[x]| x.clone())),
("finalizeAggregation(state): The result of an aggregate function's state.", Strict, finalize),
("toTypeName(x): The name of its type.", TakesNulls, |call| call.args().map(|[x]| Operand::string(x.of.mapped(&as_in_clickhouse).to_string()))),
];

fn to_type(call: &Call) -> Result<Operand> {
    let (x, kind) = target(call, &call.name["to".len()..])?;
    match &x.of.kind {
        Kind::Bytes if kind == Kind::String => Ok(x),
        mixed if mixed.is_mixed() => x.cast(&kind.into()),
        own if *own == kind => Ok(x),
        _ => cast(&x, &kind.nullable_if(x.of.nullable)),
    }
}

/// A string that a nullable number, time, address or UUID cannot be read from gives NULL.
fn cast(x: &Operand, to: &ColumnType) -> Result<Operand> {
    let kind = &to.kind;
    let is_read = (kind.is_numeric() && *kind != Kind::Bool)
        || kind.is_time()
        || kind.is_time_of_day()
        || matches!(kind, Kind::Uuid | Kind::Ipv4 | Kind::Ipv6);
    if x.of.kind != Kind::String || !to.nullable || !is_read {
        return x.cast(to);
    }
    let of = to.clone();
    let kernel = Kernel::taking_nulls(format!("read<{to}>"), to.clone(), move |args| {
        Ok(read(&args[0], &of, |_| true)?.0)
    });
    kernel.call([x])
}

/// The default of `of` for each text that is no such value, and which those are.
fn read(
    texts: &ArrayRef,
    of: &ColumnType,
    is_allowed: impl Fn(&str) -> bool,
) -> Result<(ArrayRef, Vec<bool>)> {
    let (mut builder, mut failed) = (ColumnBuilder::new(of), vec![]);
    for text in texts.as_string_view() {
        let has_failed = text.is_some_and(|text| !is_allowed(text))
            || builder.push(&text.map_or(Value::Null, |text| Value::Text(text.into()))).is_err();
        if has_failed {
            builder.push_default();
        }
        failed.push(has_failed);
    }
    Ok((builder.finish()?, failed))
}

fn as_in_clickhouse(of: ColumnType) -> ColumnType {
    if of.kind == Kind::Bytes { ColumnType { kind: Kind::String, ..of } } else { of }
}

/// `x` as `kind`, and NULL where it does not fit.
fn if_it_fits(x: &Operand, kind: &Kind) -> Result<Operand> {
    let (from, to) = (x.of.clone(), kind.clone().nullable_if(true));
    if from.kind.is_text() && !kind.is_text() && !kind.is_composite() {
        return parsed(x, kind, true);
    }
    if !is_convertible(&from, &to) {
        bail!(Invalid, "cannot convert {from} to {kind}");
    }
    let kernel = Kernel::taking_nulls(format!("fitOrNull<{kind}>"), to.clone(), move |args| {
        fitted(&args[0], &from, &to)
    });
    kernel.call([x])
}

/// An error unless `to` holds each value exactly. Any number is a Bool.
fn exact(values: &ArrayRef, from: &ColumnType, to: &ColumnType) -> Result<ArrayRef> {
    let (a, b) = (&from.kind, &to.kind);
    if a.is_numeric() && *b == Kind::Bool {
        return convert(values, from, to, Overflow::Wrap);
    }
    let converted = convert(values, from, to, Overflow::Refuse)?;
    let is_rounded = if b.is_float() && (a.is_float() || a.as_any_int().is_some()) {
        Datum::read(&convert(&converted, to, from, Overflow::Refuse)?)? != Datum::read(values)?
    } else if a.is_float() && (b.is_date() || matches!(b, Kind::DateTime(_))) {
        Datum::read(values)?.iter().filter_map(Datum::as_float).any(|float| float.fract() != 0.0)
    } else {
        false
    };
    if is_rounded {
        bail!(Invalid, "{b} cannot hold a value of this {a} exactly");
    }
    Ok(converted)
}

/// Halves that fail are halved again, so a batch in which all fit is converted at once.
fn fitted(values: &ArrayRef, from: &ColumnType, to: &ColumnType) -> Result<ArrayRef> {
    match (exact(values, from, to), values.len()) {
        (Ok(all), _) => Ok(all),
        (_, rows @ ..=1) => Ok(new_null_array(&to.data_type(), rows)),
        (_, rows) => Ok(concat(&[
            &fitted(&values.slice(0, rows / 2), from, to)?,
            &fitted(&values.slice(rows / 2, rows - rows / 2), from, to)?,
        ])?),
    }
}

fn or_default(x: &Operand, to: &ColumnType, default: Option<&Operand>) -> Result<Operand> {
    let default = default
        .map_or_else(|| Ok(Operand::constant(to.default_value()?, to.clone())), |given| given.cast(to))?;
    super::apply("ifNull", [&if_it_fits(x, &to.kind)?, &default])
}

fn to_type_or_default(call: &Call) -> Result<Operand> {
    let name = &call.name["to".len()..call.name.len() - "OrDefault".len()];
    let has_size = name.starts_with("Decimal") || name == "DateTime64";
    let mut own = call.with(call.args.clone());
    let default =
        own.args.pop_if(|last| call.args.len() > 1 + usize::from(has_size) && last.of.kind != Kind::String);
    target(&own, name).and_then(|(x, kind)| or_default(&x, &kind.into(), default.as_ref()))
}

fn accurate(call: &Call) -> Result<Operand> {
    let ([x, to], default) = call.args_and_optional()?;
    let to: ColumnType = call.constant_text(to)?.parse()?;
    match (call.name, default) {
        ("accurateCastOrDefault", _) => or_default(x, &to, default),
        ("accurateCastOrNull", None) => if_it_fits(x, &to.kind),
        (_, None) if x.of.kind.is_numeric() && is_convertible(&x.of, &to) => {
            let (from, own) = (x.of.clone(), to.or_null(x.of.nullable));
            Kernel::taking_nulls(format!("exact<{own}>"), own.clone(), move |args| {
                exact(&args[0], &from, &own)
            })
            .call([x])?
            .cast(&to)
        }
        (_, None) => x.converted(&to.or_null(x.of.nullable), Overflow::Refuse)?.cast(&to),
        _ => Err(call.misuse()),
    }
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
        ("FixedString" | "Decimal32" | "Decimal64" | "Decimal128" | "Decimal256" | "Time64", [size]) => {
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
        Kind::Int(_) | Kind::WideInt(_) => {
            text.strip_prefix(['+', '-']).unwrap_or(text).bytes().all(|byte| byte.is_ascii_digit())
        }
        Kind::BFloat16 | Kind::Float32 | Kind::Float64 => text.parse::<f64>().is_ok(),
        _ => text.trim() == text,
    }
}

fn parse_or_default(call: &Call) -> Result<Operand> {
    let (text, kind) = target(call, &call.name["to".len()..call.name.len() - "OrNull".len()])?;
    call.require(text.of.kind.is_text())?;
    parsed(&text, &kind, call.name.ends_with("OrNull"))
}

/// Text that is no `kind` gives NULL, or else zero.
fn parsed(text: &Operand, kind: &Kind, or_null: bool) -> Result<Operand> {
    let of = ColumnType::from(kind.clone());
    let (fallback, of) = ((!or_null).then_some(of.default_value()?), of.or_null(text.of.nullable || or_null));
    let text = if text.of.kind == Kind::Bytes { &super::apply("toValidUTF8", [text])? } else { text };
    let kernel = Kernel::taking_nulls(
        format!("to{kind}Or{}", if or_null { "Null" } else { "Zero" }),
        of.clone(),
        move |args| {
            let (parsed, failed) = read(&args[0], &of, |text| is_tidy(text, &of.kind))?;
            match &fallback {
                Some(zero) => Ok(datafusion::arrow::compute::kernels::zip::zip(
                    &failed.into(),
                    &zero.to_scalar()?,
                    &parsed,
                )?),
                None => Ok(parsed),
            }
        },
    );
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
