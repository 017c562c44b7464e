//! The type that several values share, in an array or across the branches of an `if`.

use std::sync::Arc;

use super::column_type::{ColumnType, Element, Kind};
use super::scalar::{Scalar, with_scalar};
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
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (_, Kind::Nothing) => a.clone(),
        (Kind::Array(a), Kind::Array(b)) => Kind::array(common(a, b)?),
        (Kind::Map(a), Kind::Map(b)) => Kind::Map(Arc::new([common(&a[0], &b[0])?, common(&a[1], &b[1])?])),
        (Kind::Tuple(a), Kind::Tuple(b)) if a.len() == b.len() => {
            let is_named = a.iter().zip(b.iter()).all(|(a, b)| a.name == b.name);
            let element = |(a, b): (&Element, &Element)| {
                Some(Element { name: a.name.clone().filter(|_| is_named), of: common(&a.of, &b.of)? })
            };
            Kind::Tuple(a.iter().zip(b.iter()).map(element).collect::<Option<_>>()?)
        }
        _ => with_scalar!(a, scalar => scalar.common(b), None)?,
    })
}
