//! The type that several values share, in an array or across the branches of an `if`.

use std::sync::Arc;

use super::time::Zone;
use super::{ColumnType, Element, Int, Kind};
use crate::error::{Result, error};

/// The least type that holds every value of each of `types`.
pub(crate) fn common_type<'a>(types: impl IntoIterator<Item = &'a ColumnType>) -> Result<ColumnType> {
    types.into_iter().try_fold(Kind::Nothing.into(), |so_far: ColumnType, next| {
        common(&so_far, next)
            .ok_or_else(|| error!(Invalid, "{so_far} and {next} have no common type: convert one of them"))
    })
}

fn common(a: &ColumnType, b: &ColumnType) -> Option<ColumnType> {
    let kind = widen(&a.kind, &b.kind).or_else(|| widen(&b.kind, &a.kind))?;
    Some(kind.nullable_if(a.nullable || b.nullable))
}

/// Each pair of kinds is listed one way round.
fn widen(a: &Kind, b: &Kind) -> Option<Kind> {
    let whole_digits = |kind: &Kind| match kind {
        Kind::Decimal { precision, scale } => Some(precision - scale),
        _ => kind.as_int().map(Int::digits),
    };
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (_, Kind::Nothing) => a.clone(),
        (Kind::Int(a), _) if let Some(b) = b.as_int() => {
            let signed = a.signed || b.signed;
            let bits = |int: Int| if int.signed == signed { int.bits } else { int.bits * 2 };
            Kind::Int(Int { signed, bits: Some(bits(*a).max(bits(b))).filter(|bits| *bits <= 64)? })
        }
        (Kind::Float32, _) if b.as_int().is_some_and(|int| int.bits <= 16) => Kind::Float32,
        (Kind::Float32 | Kind::Float64, _) if b.is_number() => Kind::Float64,
        (Kind::Decimal { .. }, _) if let (Some(x), Some(y)) = (whole_digits(a), whole_digits(b)) => {
            let scale = a.scale().max(b.scale());
            let precision = [9, 18].into_iter().find(|digits| *digits >= x.max(y) + scale).unwrap_or(38);
            Kind::Decimal { precision, scale }
        }
        (Kind::String | Kind::FixedString(_), Kind::FixedString(_)) | (Kind::String, Kind::Enum(_)) => {
            Kind::String
        }
        (Kind::Date32, Kind::Date) | (Kind::Ipv6, Kind::Ipv4) => a.clone(),
        (Kind::DateTime(_), Kind::Date | Kind::DateTime(_)) => a.clone(),
        (Kind::DateTime(zone), Kind::Date32) => Kind::DateTime64(0, Zone::clone(zone)),
        (Kind::DateTime64(x, zone), Kind::DateTime64(y, _)) => Kind::DateTime64(*x.max(y), zone.clone()),
        (Kind::DateTime64(..), _) if b.is_time() => a.clone(),
        (Kind::Array(a), Kind::Array(b)) => Kind::array(common(a, b)?),
        (Kind::Map(a), Kind::Map(b)) => Kind::Map(Arc::new([common(&a[0], &b[0])?, common(&a[1], &b[1])?])),
        (Kind::Tuple(a), Kind::Tuple(b)) if a.len() == b.len() => {
            let is_named = a.iter().zip(b.iter()).all(|(a, b)| a.name == b.name);
            let element = |(a, b): (&Element, &Element)| {
                Some(Element { name: a.name.clone().filter(|_| is_named), of: common(&a.of, &b.of)? })
            };
            Kind::Tuple(a.iter().zip(b.iter()).map(element).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}
