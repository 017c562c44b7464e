//! Converts a column from one type to another.

use std::net::Ipv6Addr;
use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewBuilder, FixedSizeBinaryArray, Float64Array,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{CastOptions, can_cast_types, cast_with_options, is_not_null};
use datafusion::arrow::datatypes::{DataType, Float64Type};

use super::arrow::tuple_fields;
use super::integers::AnyInt;
use super::state::States;
use super::time::{SECONDS_PER_DAY, Zone, split_days};
use super::{ColumnBuilder, ColumnType, Element, Kind, Speller, Style, Value, integers};
use crate::error::{Error, Result, bail, error};

/// What becomes of a value that the new type cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Overflow {
    /// As in ClickHouse's conversion functions: integers wrap around, and times stop at the nearest end.
    Wrap,
    /// For data that is being loaded. A NULL inside it gives the default of a type that has no NULL.
    Refuse,
}

/// Arrow's cast, with an error in place of a NULL for what does not fit.
pub(crate) fn cast(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// `array` in the Arrow form that `of` has by itself. A table made in Rust may hold another.
pub(super) fn natural(array: &ArrayRef, of: &ColumnType) -> Result<ArrayRef> {
    let data_type = of.data_type();
    if *array.data_type() == data_type { Ok(Arc::clone(array)) } else { cast(array, &data_type) }
}

/// The opposite of [`Kind::assemble`].
pub(crate) fn disassemble(array: &dyn Array) -> (Vec<ArrayRef>, OffsetBuffer<i32>) {
    let (children, offsets) = match array.data_type() {
        DataType::List(_) => {
            (std::slice::from_ref(array.as_list::<i32>().values()), array.as_list().offsets())
        }
        DataType::Map(..) => (array.as_map().entries().columns(), array.as_map().offsets()),
        DataType::Struct(_) => return (array.as_struct().columns().to_vec(), OffsetBuffer::new_empty()),
        _ => return (vec![], OffsetBuffer::new_empty()),
    };
    // A slice of a list still holds all the values of the whole.
    let (start, end) = (offsets[0] as usize, offsets[offsets.len() - 1] as usize);
    let children = children.iter().map(|child| child.slice(start, end - start));
    (children.collect(), OffsetBuffer::from_lengths(offsets.lengths()))
}

/// Refuses values that the Arrow type can hold and `of` cannot.
pub(crate) fn check_range(array: &ArrayRef, of: &ColumnType) -> Result<()> {
    if let Kind::State(aggregation) = &of.kind {
        // A state that cannot be merged would stop the table's merges for good.
        let mut states = States::of(aggregation, array)?;
        states.merge(array, (0..array.len()).map(|row| (row, row)))?;
        return states.results(true).map(drop);
    }
    let fit = fit(&of.kind, Overflow::Refuse);
    let suspects = match of.kind {
        Kind::Enum(_) => integers::read(array)?
            .into_iter()
            .zip(0..)
            .filter(|(_, row)| array.is_valid(*row))
            .map(|(n, _)| n)
            .collect(),
        Kind::Date | Kind::DateTime(_) | Kind::Decimal { .. } => {
            integers::bounds(array).into_iter().flatten().collect()
        }
        _ => vec![],
    };
    if let Some(value) = suspects.into_iter().find(|value| fit(*value).is_none()) {
        return Err(out_of_range(value, &of.kind, &of.kind));
    }
    let children = if of.kind.is_composite() { disassemble(array).0 } else { vec![] };
    children.iter().zip(of.children()).try_for_each(|(child, of)| check_range(child, of))
}

fn out_of_range(value: AnyInt, from: &Kind, to: &Kind) -> Error {
    let mut text = vec![];
    from.spell_integer(value, &mut text);
    error!(Invalid, "{} is out of range for {to}", String::from_utf8_lossy(&text))
}

/// For each of the types inside `to`, which of those inside `from` gives its values. `None` if they do not pair up.
///
/// Tuples that share a name go by name, and a field that has no source takes its default.
fn sources(from: &Kind, to: &Kind) -> Option<Vec<Option<usize>>> {
    let count = match (from, to) {
        (Kind::Array(_), Kind::Array(_)) => 1,
        (Kind::Map(_), Kind::Map(_)) => 2,
        (Kind::Tuple(from), Kind::Tuple(to)) => {
            let source =
                |new: &Element| from.iter().position(|old| old.name.is_some() && old.name == new.name);
            let by_name: Vec<_> = to.iter().map(source).collect();
            if by_name.iter().any(Option::is_some) {
                return Some(by_name);
            }
            Some(to.len()).filter(|count| *count == from.len())?
        }
        _ => return None,
    };
    Some((0..count).map(Some).collect())
}

pub(crate) fn is_convertible(from: &ColumnType, to: &ColumnType) -> bool {
    let (a, b) = (&from.kind, &to.kind);
    match (a, b) {
        _ if a == b => true,
        (_, Kind::Nothing) => false,
        (Kind::Nothing, _) | (_, Kind::String) => true,
        _ if a.is_text() => true,
        (Kind::State(from), Kind::State(to)) => from.shares_states(to),
        (Kind::State(_), Kind::Arrow(bytes)) | (Kind::Arrow(bytes), Kind::State(_)) => bytes.is_binary(),
        (Kind::State(_), _) | (_, Kind::State(_)) => false,
        (Kind::Arrow(_), _) | (_, Kind::Arrow(_)) => can_cast_types(&a.data_type(), &b.data_type()),
        (Kind::Array(_), Kind::Array(_))
        | (Kind::Map(_), Kind::Map(_))
        | (Kind::Tuple(_), Kind::Tuple(_)) => {
            let (from, to, sources) = (from.children(), to.children(), sources(a, b));
            let fits =
                |(source, to): (Option<usize>, _)| source.is_none_or(|at| is_convertible(from[at], to));
            sources.is_some_and(|sources| sources.into_iter().zip(to).all(fits))
        }
        (Kind::Enum(_), Kind::Enum(_))
        | (Kind::Ipv4, Kind::Ipv6)
        | (Kind::Ipv6, Kind::Ipv4 | Kind::FixedString(16)) => true,
        _ if a.is_time() && b.is_time() => true,
        _ => {
            [a, b].iter().all(|kind| kind.is_float() || kind.range().is_some())
                && (a.is_number() || b.is_number())
        }
    }
}

/// Whether Arrow's own cast gives every value unchanged.
pub(crate) fn is_lossless(from: &Kind, to: &Kind) -> bool {
    match (from, to) {
        (Kind::Int(a), Kind::Int(b)) => {
            b.range().contains(a.range().start()) && b.range().contains(a.range().end())
        }
        (Kind::Int(int), Kind::Float64) => int.bits <= 32,
        (Kind::Float32, Kind::Float64) => true,
        _ => false,
    }
}

/// Whether a conversion keeps distinct values apart and in their order, so that arrays and tuples of them keep theirs.
pub(crate) fn is_widening(from: &Kind, to: &Kind) -> bool {
    let inside = |from: &ColumnType, to: &ColumnType| {
        (to.nullable || !from.nullable) && is_widening(&from.kind, &to.kind)
    };
    match (from, to) {
        _ if from == to || is_lossless(from, to) => true,
        (Kind::Int(_) | Kind::Decimal { .. }, Kind::Decimal { .. }) => from.scale() <= to.scale(),
        (Kind::Int(int), Kind::Float32) => int.bits <= 16,
        (Kind::Decimal { precision, .. }, Kind::Float64) => u32::from(*precision) <= f64::DIGITS,
        (Kind::Date, Kind::Date32) | (Kind::FixedString(_), Kind::String) => true,
        (Kind::Array(from), Kind::Array(to)) => inside(from, to),
        (Kind::Map(from), Kind::Map(to)) => from.iter().zip(to.iter()).all(|(from, to)| inside(from, to)),
        (Kind::Tuple(old), Kind::Tuple(new)) => {
            // Arrow calls the fields that have no name by their positions.
            let (old_fields, new_fields) = (tuple_fields(old), tuple_fields(new));
            let stays =
                |at: usize| old_fields.find(new_fields[at].name()).is_none_or(|(source, _)| source == at);
            sources(from, to).is_some_and(|sources| sources.into_iter().eq((0..old.len()).map(Some)))
                && (0..new.len()).all(|at| stays(at) && inside(&old[at].of, &new[at].of))
        }
        _ => false,
    }
}

pub(crate) fn convert(
    array: &ArrayRef,
    from: &ColumnType,
    to: &ColumnType,
    overflow: Overflow,
) -> Result<ArrayRef> {
    if !is_convertible(from, to) {
        bail!(Invalid, "cannot convert {from} to {to}");
    }
    let converted = match (&from.kind, &to.kind) {
        (Kind::Nothing, _) => datafusion::arrow::array::new_null_array(&to.data_type(), array.len()),
        (Kind::Arrow(data_type), Kind::String) if !data_type.is_binary() => to_text(array, from)?,
        (Kind::State(_) | Kind::Arrow(_), Kind::State(_)) => cast(array, &to.data_type())?,
        // Parquet files often hold text without saying so.
        (Kind::Arrow(data_type), _) if data_type.is_binary() && !matches!(to.kind, Kind::Arrow(_)) => {
            let text = cast(array, &DataType::Utf8View).map_err(|_| not_text())?;
            return convert(&text, &Kind::String.into(), to, overflow);
        }
        (Kind::Arrow(_), _) | (_, Kind::Arrow(_)) => cast(array, &to.data_type())?,
        _ => values(&natural(array, from)?, from, to, overflow)?,
    };
    if to.nullable || to.kind == Kind::Nothing || converted.logical_null_count() == 0 {
        return Ok(converted);
    }
    if overflow == Overflow::Wrap {
        bail!(Invalid, "cannot convert NULL to {to}: use Nullable({to}) or ifNull");
    }
    Ok(zip(&is_not_null(&converted)?, &converted, &to.default_value()?.to_scalar()?)?)
}

fn not_text() -> Error {
    error!(Invalid, "a value is not valid UTF-8, which a String must be")
}

/// NULLs pass through.
fn values(array: &ArrayRef, from: &ColumnType, to: &ColumnType, overflow: Overflow) -> Result<ArrayRef> {
    let (a, b) = (&from.kind, &to.kind);
    match (a, b) {
        _ if a == b => Ok(Arc::clone(array)),
        _ if is_lossless(a, b) || ((a.is_float() || a.as_int().is_some()) && b.is_float()) => {
            cast(array, &b.data_type())
        }
        (_, Kind::String) => to_text(array, from),
        (Kind::FixedString(16), Kind::Uuid | Kind::Ipv6) | (Kind::Ipv6, Kind::FixedString(16)) => {
            Ok(Arc::clone(array))
        }
        (Kind::Ipv6, Kind::Ipv4) => {
            let short = |bytes: &[u8]| {
                let address = Ipv6Addr::from(<[u8; 16]>::try_from(bytes).unwrap_or_default());
                address
                    .to_ipv4_mapped()
                    .map(u32::from)
                    .ok_or_else(|| error!(Invalid, "{address} is no IPv4 address"))
            };
            Ok(Arc::new(
                array
                    .as_fixed_size_binary()
                    .iter()
                    .map(|bytes| bytes.map(short).transpose())
                    .collect::<Result<UInt32Array>>()?,
            ))
        }
        (Kind::FixedString(x), Kind::FixedString(y)) if x < y => {
            let pad = |bytes: &[u8]| [bytes, &vec![0; (y - x) as usize]].concat();
            let padded = array.as_fixed_size_binary().iter().map(|bytes| bytes.map(pad));
            Ok(Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(padded, *y)?))
        }
        (Kind::String | Kind::FixedString(_), _)
        | (Kind::Enum(_), Kind::Enum(_))
        | (Kind::Ipv4, Kind::Ipv6) => {
            let mut builder = ColumnBuilder::new(&to.or_null(true));
            for text in to_text(array, from)?.as_string_view() {
                builder.push(&text.map_or(Value::Null, |text| Value::Text(text.into())))?;
            }
            builder.finish()
        }
        _ if let Some(sources) = sources(a, b) => {
            let ((children, offsets), types) = (disassemble(array), from.children());
            let children = sources.into_iter().zip(to.children()).map(|(source, to)| match source {
                Some(at) => convert(&children[at], types[at], to, overflow),
                None => Ok(to.default_value()?.to_array_of_size(array.len())?),
            });
            b.assemble(children.collect::<Result<_>>()?, offsets, array.len(), array.nulls().cloned())
        }
        _ if b.is_float() => {
            let unit = a.unit() as f64;
            let floats = integers::read(array)?.into_iter().map(|value| value as f64 / unit);
            cast(&Float64Array::new(floats.collect(), array.nulls().cloned()), &b.data_type())
        }
        _ if a.is_float() => from_floats(array, b, overflow),
        _ => {
            let (step, fit) = (rescale(a, b), fit(b, overflow));
            integers::map(array, &b.data_type(), |value| {
                fit(step(value)).ok_or_else(|| out_of_range(value, a, b))
            })
        }
    }
}

fn to_text(array: &ArrayRef, from: &ColumnType) -> Result<ArrayRef> {
    if from.kind == Kind::String {
        return Ok(Arc::clone(array));
    }
    let (speller, mut text) = (Speller::new(array, from)?, vec![]);
    let mut builder = BinaryViewBuilder::with_capacity(array.len());
    for row in 0..array.len() {
        text.clear();
        speller.spell(row, Style::Plain, &mut text);
        while matches!(from.kind, Kind::FixedString(_)) && text.pop_if(|byte| *byte == 0).is_some() {}
        builder.append_option((!speller.is_null(row)).then_some(&text));
    }
    Ok(Arc::new(builder.finish().to_string_view().map_err(|_| not_text())?))
}

fn from_floats(array: &ArrayRef, to: &Kind, overflow: Overflow) -> Result<ArrayRef> {
    let floats = cast(array, &DataType::Float64)?;
    let source = if to.is_date() { &Kind::INT64 } else { to };
    let (unit, step, fit) = (to.unit() as f64, rescale(source, to), fit(to, overflow));
    // A float is the nearest to the decimal that was meant, so data is rounded where functions cut.
    let is_rounded = overflow == Overflow::Refuse && to.scale() > 0;
    let integer = |float: f64| {
        let whole = if is_rounded { (float * unit).round() } else { (float * unit).trunc() };
        let is_kept = overflow == Overflow::Wrap || to.as_int().is_none() || whole == float;
        let whole =
            if *to == Kind::Bool && overflow == Overflow::Wrap { f64::from(float != 0.0) } else { whole };
        let fitted = fit(step(whole as AnyInt)).filter(|_| float.is_finite() && is_kept);
        fitted.ok_or_else(|| error!(Invalid, "cannot convert {float} to {to}"))
    };
    let values = floats.as_primitive::<Float64Type>().iter().map(|float| float.map_or(Ok(0), integer));
    integers::make(&to.data_type(), &values.collect::<Result<Vec<_>>>()?, array.nulls().cloned())
}

/// From the stored integers of one type to those of another, whatever their ranges.
fn rescale<'a>(from: &'a Kind, to: &'a Kind) -> impl Fn(AnyInt) -> AnyInt + 'a {
    let (from_unit, to_unit) = (from.unit(), to.unit());
    let last_day = to.range().map_or(0, |range| *range.end());
    let ratio = from_unit / to_unit;
    move |value| match (from.zone(), to.zone()) {
        (Some(zone), _) if to.is_date() => split_days(zone.local(floor_divide(value, from_unit))).0,
        (_, Some(zone)) if from.is_date() => Zone::instant(zone, value * SECONDS_PER_DAY) * to_unit,
        // A number too large for a day counts seconds.
        _ if to.is_date() && !from.is_date() && value / from_unit > last_day => {
            value / from_unit / SECONDS_PER_DAY
        }
        _ if from_unit == to_unit || *to == Kind::Bool => to.round_down(value),
        _ if from_unit < to_unit => to.round_down(value.saturating_mul(to_unit / from_unit)),
        (Some(_), Some(_)) => to.round_down(floor_divide(value, ratio)),
        _ => to.round_down(value / ratio),
    }
}

/// Times fit in 64 bits, which divide several times faster.
fn floor_divide(time: AnyInt, unit: AnyInt) -> AnyInt {
    (time as i64).div_euclid(unit as i64).into()
}

fn fit(to: &Kind, overflow: Overflow) -> impl Fn(AnyInt) -> Option<AnyInt> + '_ {
    let range = to.range().unwrap_or(0..=0);
    move |value| match (to, overflow) {
        (Kind::Enum(names), _) => names.name(value).map(|_| value),
        _ if range.contains(&value) => Some(value),
        (Kind::Decimal { .. }, _) | (_, Overflow::Refuse) => None,
        _ if to.is_time() => Some(to.round_down(value.clamp(*range.start(), *range.end()))),
        _ => Some(value),
    }
}
