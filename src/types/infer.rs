//! The type that a value gets in a Dynamic or a Variant.

use std::sync::Arc;

use super::column_type::{ColumnType, Kind};
use super::common::common_type;
use super::time::{Written, Zone};
use super::value::Value;

impl Kind {
    /// String, unless `text` is a date or a time.
    pub fn of_text(text: &str) -> Self {
        let may_be =
            matches!(text.as_bytes(), [b'0'..=b'9', _, _, _, b'-' | b'/', _, _, b'-' | b'/', _, _, ..]);
        let Some(written) = may_be.then(|| Written::parse(text)).flatten() else { return Self::String };
        let (instant, precise) = (written.instant(&Zone::UNSTATED), Self::DateTime64(9, Zone::UNSTATED));
        let fits = |kind: &Self, value| kind.range().is_some_and(|all| all.contains(&value));
        match written.seconds {
            None if fits(&Self::Date, written.days) => Self::Date,
            Some(_) if !text.contains('.') && fits(&Self::DATE_TIME, instant) => Self::DATE_TIME,
            _ if fits(&precise, (instant + 1) * precise.unit())
                && fits(&precise, instant * precise.unit()) =>
            {
                precise
            }
            _ => Self::String,
        }
    }

    pub fn of_bare(text: &str) -> Self {
        match text {
            _ if text.parse::<i64>().is_ok() => Self::INT64,
            _ if text.parse::<u64>().is_ok() => Self::UINT64,
            _ if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") => Self::Bool,
            _ => Self::Float64,
        }
    }
}

/// One type for all of `items`, or else Dynamic.
fn of_items<'a>(items: impl Iterator<Item = &'a Value<'a>>, is_json: bool) -> ColumnType {
    let mut shared = ColumnType::from(Kind::Nothing);
    for of in items
        .filter(|item| !matches!(item, Value::Array(inner) if inner.is_empty()))
        .map(|item| item.inferred(is_json))
    {
        let is_written = |of: &ColumnType| of.kind == Kind::String || of.kind.is_time();
        let is_bool = |of: &ColumnType| of.kind == Kind::Bool;
        shared = match common_type([&shared, &of]) {
            Ok(common)
                if is_bool(&of) == is_bool(&shared)
                    || shared.kind == Kind::Nothing
                    || of.kind == Kind::Nothing =>
            {
                common
            }
            Err(_) if is_written(&shared) && is_written(&of) => Kind::String.nullable_if(shared.nullable),
            _ => Kind::Dynamic(None).into(),
        };
    }
    shared
}

/// [`of_items`], as a type that can be stored.
fn item_type<'a>(items: impl Iterator<Item = &'a Value<'a>> + Clone, is_json: bool) -> ColumnType {
    let has_empty = items.clone().any(|item| matches!(item, Value::Array(inner) if inner.is_empty()));
    let of = of_items(items, is_json);
    match &of.kind {
        Kind::Nothing if has_empty => Value::Array(vec![]).inferred(is_json),
        Kind::Nothing => Kind::String.nullable_if(of.nullable || is_json),
        Kind::Array(_) if !of.nullable => of,
        _ if has_empty => Kind::Dynamic(None).into(),
        Kind::Array(_) | Kind::Map(_) | Kind::Tuple(_) | Kind::Json(_) if of.nullable => {
            Kind::Dynamic(None).into()
        }
        Kind::Map(_) | Kind::Tuple(_) | Kind::Json(_) => of,
        _ => of.or_null(is_json),
    }
}

impl<'a> Value<'a> {
    /// In JSON, an object is a JSON, and the items of an array are nullable.
    pub fn inferred(&self, is_json: bool) -> ColumnType {
        match self {
            Self::Null => return Kind::Nothing.nullable_if(true),
            Self::Bare(text) => Kind::of_bare(text),
            Self::Text(text) => Kind::of_text(text),
            Self::Bytes(_) => Kind::Bytes,
            Self::Array(items) => Kind::array(item_type(items.iter(), is_json)),
            Self::Tuple(items) => {
                Kind::tuple(items.iter().map(|item| item_type([item].into_iter(), is_json)))
            }
            Self::Map(_) if is_json => Kind::Json(Arc::default()),
            Self::Map(entries) => {
                let key =
                    Some(item_type(entries.iter().map(|(key, _)| key), false)).filter(|key| !key.nullable);
                Kind::Map(Arc::new([
                    key.unwrap_or(Kind::String.into()),
                    item_type(entries.iter().map(|(_, value)| value), false),
                ]))
            }
        }
        .into()
    }

    /// For text that has lost its quotes, as in TSV: the number, array, tuple or map that it spells, or else itself.
    pub fn guessed(text: &'a str) -> Self {
        Self::parse(text)
            .ok()
            .filter(|value| {
                !matches!(value, Self::Text(_) | Self::Bytes(_) | Self::Null) && text.trim() == text
            })
            .unwrap_or(Self::Text(text.into()))
    }

    /// The one of a Variant's `types` that holds it. Text is tried last, since it holds anything.
    pub(super) fn member_of(&self, types: &[ColumnType]) -> Option<ColumnType> {
        let own = self.inferred(false);
        let rank = |of: &&ColumnType| match &of.kind {
            kind if *kind == own.kind && !kind.is_text() => 0,
            kind if kind.is_text() => 4,
            Kind::Bool => 3,
            kind if kind.is_float() || kind.is_decimal() => 2,
            _ => 1,
        };
        // A number is no date, and what stands in quotes is no number.
        let suits = |of: &&ColumnType| match self {
            Self::Bare(_) => of.kind.is_numeric() || of.kind.is_text(),
            Self::Text(_) => {
                !of.kind.is_numeric()
                    && !of.kind.is_composite()
                    && (!of.kind.is_time()
                        || own.kind.is_time() && (own.kind.is_date() || !of.kind.is_date()))
            }
            _ => true,
        };
        let mut candidates = Vec::from_iter(types);
        candidates.sort_by_key(|of| (!suits(of), rank(of)));
        candidates.into_iter().find(|of| of.value_of(self).is_ok()).cloned()
    }
}
