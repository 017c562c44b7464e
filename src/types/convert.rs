//! Converts a column from one type to another.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BinaryViewBuilder, StringViewArray,
};
use datafusion::arrow::compute::is_not_null;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::datatypes::DataType;

use super::arrays::disassemble;
use super::arrow::{natural, tuple_fields};
use super::builder::ColumnBuilder;
use super::cast::{can_cast, cast};
use super::column_type::{ColumnType, Element, Kind};
use super::mixed;
use super::numbers::convert_numbers;
use super::overflow::Overflow;
use super::scalar::arrow::Arrow;
use super::scalar::{Conversion, Scalar, Style, find_scalar};
use super::text::Speller;
use super::value::Value;
use super::wide_convert::convert_wide;
use crate::error::{Error, Result, bail, error};

/// The conversion that one of the two types has for the other. It comes before the general rules.
fn own_conversion(from: &Kind, to: &Kind) -> Option<Conversion> {
    find_scalar!(T => T::conversion(from, to))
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

/// The type that an Arrow type goes through on its way to `to`, if Arrow's cast would not do.
fn as_adopted(from: &Kind, to: &Kind) -> Option<Kind> {
    let is_ours = to.is_wide()
        || to.is_mixed()
        || to.is_time_of_day()
        || matches!(to, Kind::Bytes | Kind::FixedString(_));
    Some(from.adopted()).filter(|adopted| is_ours && adopted != from)
}

pub(crate) fn is_convertible(from: &ColumnType, to: &ColumnType) -> bool {
    let (a, b) = (&from.kind, &to.kind);
    match (a, b) {
        _ if a == b || own_conversion(a, b).is_some() => true,
        (_, Kind::Nothing) => false,
        (Kind::Nothing | Kind::Dynamic(_), _) | (_, Kind::String | Kind::Bytes | Kind::Dynamic(_)) => true,
        (Kind::Variant(types), _) => b.is_mixed() || types.iter().any(|of| is_convertible(of, to)),
        (_, Kind::Variant(_)) | (Kind::Json(_) | Kind::Map(_) | Kind::Tuple(_), Kind::Json(_)) => true,
        _ if let Some(adopted) = as_adopted(a, b) => is_convertible(&adopted.into(), to),
        _ if a.is_text() => true,
        (Kind::State(from), Kind::State(to)) => from.shares_states(to),
        (Kind::State(_), Kind::Arrow(bytes)) | (Kind::Arrow(bytes), Kind::State(_)) => bytes.is_binary(),
        (Kind::State(_), _) | (_, Kind::State(_)) => false,
        (Kind::Arrow(_), _) | (_, Kind::Arrow(_)) => can_cast(&a.data_type(), &b.data_type()),
        (Kind::Array(_), Kind::Array(_))
        | (Kind::Map(_), Kind::Map(_))
        | (Kind::Tuple(_), Kind::Tuple(_)) => {
            let (from, to, sources) = (from.children(), to.children(), sources(a, b));
            let fits =
                |(source, to): (Option<usize>, _)| source.is_none_or(|at| is_convertible(from[at], to));
            sources.is_some_and(|sources| sources.into_iter().zip(to).all(fits))
        }
        _ if a.is_time() && b.is_time() => true,
        _ => {
            [a, b].iter().all(|kind| kind.is_float() || kind.range().is_some())
                && (a.is_number() || b.is_number())
        }
    }
}

/// Whether Arrow's own cast gives every value unchanged.
pub(crate) fn is_lossless(from: &Kind, to: &Kind) -> bool {
    find_scalar!(T => T::is_lossless(from, to).then_some(())).is_some()
}

/// Whether a conversion keeps distinct values apart and in their order, so that arrays and tuples of them keep theirs.
pub(crate) fn is_widening(from: &Kind, to: &Kind) -> bool {
    let inside = |from: &ColumnType, to: &ColumnType| {
        (to.nullable || !from.nullable) && is_widening(&from.kind, &to.kind)
    };
    match (from, to) {
        _ if from == to || is_lossless(from, to) => true,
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
        _ => find_scalar!(T => T::is_widening(from, to).then_some(())).is_some(),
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
        (a, b) if let Some(adopted) = as_adopted(a, b) => {
            return convert(
                &cast(array, &adopted.data_type())?,
                &adopted.nullable_if(from.nullable),
                to,
                overflow,
            );
        }
        (a, b) if a != b && (a.is_mixed() || b.is_mixed()) => {
            return between_mixed(&natural(array, from)?, from, to, overflow);
        }
        (Kind::Arrow(_), Kind::Bytes) => to_bytes(array, from).map(Arc::new)?,
        (Kind::Arrow(data_type), Kind::String) if !data_type.is_binary() => to_text(array, from)?,
        (Kind::State(_) | Kind::Arrow(_), Kind::State(_)) => cast(array, &to.data_type())?,
        // Parquet files often hold text without saying so.
        (Kind::Arrow(data_type), _) if data_type.is_binary() && !matches!(to.kind, Kind::Arrow(_)) => {
            let text = cast(array, &DataType::Utf8View).map_err(|_| not_text())?;
            return convert(&text, &Kind::String.into(), to, overflow);
        }
        (Kind::String, Kind::Arrow(data_type)) => Arrow(data_type).read(array)?,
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

pub(crate) fn not_text() -> Error {
    error!(Invalid, "a value is not valid UTF-8, which a String must be: VARBINARY holds any bytes")
}

fn between_mixed(
    array: &ArrayRef,
    from: &ColumnType,
    to: &ColumnType,
    overflow: Overflow,
) -> Result<ArrayRef> {
    if let (Kind::String, Kind::Variant(_)) = (&from.kind, &to.kind) {
        let mut builder = ColumnBuilder::new(to);
        array
            .as_string_view()
            .iter()
            .try_for_each(|text| builder.push(&text.map_or(Value::Null, Value::guessed)))?;
        return builder.finish();
    }
    // A Dynamic keeps no type that a table cannot.
    let stored =
        from.mapped(&|of| if of.kind == Kind::Nothing { Kind::String.nullable_if(of.nullable) } else { of });
    let (array, from) = if to.kind.is_mixed() && stored != *from && matches!(to.kind, Kind::Dynamic(_)) {
        (&convert(array, from, &stored, overflow)?, &stored)
    } else {
        (array, from)
    };
    mixed::merged(mixed::branches_of(array, from)?, to, array.len(), overflow)
}

/// NULLs pass through.
fn values(array: &ArrayRef, from: &ColumnType, to: &ColumnType, overflow: Overflow) -> Result<ArrayRef> {
    let (a, b) = (&from.kind, &to.kind);
    match (a, b) {
        _ if a == b => Ok(Arc::clone(array)),
        _ if let Some(conversion) = own_conversion(a, b) => match conversion {
            Conversion::Unchanged => Ok(Arc::clone(array)),
            Conversion::ThroughText => through_text(array, from, to),
            Conversion::With(convert) => convert(array),
            Conversion::Numbers => convert_numbers(array, a, b, overflow),
            Conversion::Wide => convert_wide(array, a, b, overflow),
            Conversion::Checked(convert) => convert(array, a, b, overflow),
        },
        _ if is_lossless(a, b) => cast(array, &b.data_type()),
        (_, Kind::String) => to_text(array, from),
        (_, Kind::Bytes) => Ok(Arc::new(to_bytes(array, from)?)),
        (_, Kind::Json(json)) => json.admit(to_json(array, from)?.as_string_view()),
        _ if a.is_text() => through_text(array, from, to),
        _ if let Some(sources) = sources(a, b) => {
            let ((children, offsets), types) = (disassemble(array), from.children());
            let children = sources.into_iter().zip(to.children()).map(|(source, to)| match source {
                Some(at) => convert(&children[at], types[at], to, overflow),
                None => Ok(to.default_value()?.to_array_of_size(array.len())?),
            });
            b.assemble(children.collect::<Result<_>>()?, offsets, array.len(), array.nulls().cloned())
        }
        _ => convert_numbers(array, a, b, overflow),
    }
}

fn through_text(array: &ArrayRef, from: &ColumnType, to: &ColumnType) -> Result<ArrayRef> {
    let mut builder = ColumnBuilder::new(&to.or_null(true));
    for text in to_text(array, from)?.as_string_view() {
        builder.push(&text.map_or(Value::Null, |text| Value::Text(text.into())))?;
    }
    builder.finish()
}

fn to_text(array: &ArrayRef, from: &ColumnType) -> Result<ArrayRef> {
    if from.kind == Kind::String {
        return Ok(Arc::clone(array));
    }
    Ok(Arc::new(to_bytes(array, from)?.to_string_view().map_err(|_| not_text())?))
}

fn to_json(array: &ArrayRef, from: &ColumnType) -> Result<ArrayRef> {
    match &from.kind {
        Kind::Json(_) => Ok(Arc::clone(array)),
        kind if kind.is_text() => to_text(array, from),
        _ => {
            let speller = Speller::new(array, from)?;
            let texts =
                (0..array.len()).map(|row| array.is_valid(row).then(|| speller.to_string(row, Style::Json)));
            Ok(Arc::new(texts.collect::<StringViewArray>()))
        }
    }
}

fn to_bytes(array: &ArrayRef, from: &ColumnType) -> Result<BinaryViewArray> {
    if from.kind == Kind::Bytes {
        return Ok(array.as_binary_view().clone());
    }
    let (speller, mut text) = (Speller::new(array, from)?, vec![]);
    let mut builder = BinaryViewBuilder::with_capacity(array.len());
    for row in 0..array.len() {
        text.clear();
        speller.spell(row, Style::Plain, &mut text);
        while matches!(from.kind, Kind::FixedString(_)) && text.pop_if(|byte| *byte == 0).is_some() {}
        builder.append_option((!speller.is_null(row)).then_some(&text));
    }
    Ok(builder.finish())
}
