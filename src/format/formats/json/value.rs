//! JSON's rows and values.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::error::{Error, Result, bail, error};
use crate::format::read::Reader;
use crate::types::{ColumnType, Element, Kind, Value};

const MAX_DEPTH: u8 = 20;

#[derive(Deserialize)]
pub(super) struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// Its values in order. They stay text, so that numbers lose no digits.
pub(super) enum Row<'a> {
    Object(Vec<(Text<'a>, &'a RawValue)>),
    Array(Vec<&'a RawValue>),
}

impl<'a> Deserialize<'a> for Row<'a> {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        struct Values;
        impl<'a> Visitor<'a> for Values {
            type Value = Row<'a>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("an object for each row, or in a compact format an array")
            }

            fn visit_map<M: MapAccess<'a>>(self, mut members: M) -> Result<Row<'a>, M::Error> {
                std::iter::from_fn(|| members.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Row::Object)
            }

            fn visit_seq<S: SeqAccess<'a>>(self, mut items: S) -> Result<Row<'a>, S::Error> {
                std::iter::from_fn(|| items.next_element().transpose())
                    .collect::<Result<_, _>>()
                    .map(Row::Array)
            }
        }
        from.deserialize_any(Values)
    }
}

pub(super) fn not_json(cause: serde_json::Error) -> Error {
    // Its own line and column count from the start of a row.
    let cause = cause.to_string();
    error!(Invalid, "bad JSON: {}", cause.rsplit_once(" at line ").map_or(cause.as_str(), |(what, _)| what))
}

/// Where `of` wants a String, an object or array stays as its text.
pub(super) fn value<'a>(
    json: &'a RawValue,
    of: Option<&ColumnType>,
    reader: &Reader,
    depth: u8,
) -> Result<Value<'a>> {
    let (text, kind) = (json.get(), of.map(|of| &of.kind));
    let inner = |json, position: usize| {
        let of = match kind {
            Some(Kind::Tuple(elements)) => elements.get(position).map(|element| &element.of),
            _ => of.and_then(|of| of.children().pop()),
        };
        value(json, of, reader, depth + 1)
    };
    Ok(match text.as_bytes().first() {
        Some(b'"') => Value::Text(serde_json::from_str::<Text>(text).map_err(not_json)?.0),
        Some(b'[' | b'{') if kind == Some(&Kind::String) || depth == MAX_DEPTH => Value::Text(text.into()),
        Some(b'[' | b'{') => match (serde_json::from_str(text).map_err(not_json)?, kind) {
            (Row::Array(items), _) => Value::Array(
                items.into_iter().zip(0..).map(|(json, at)| inner(json, at)).collect::<Result<_>>()?,
            ),
            (Row::Object(members), Some(Kind::Tuple(elements)))
                if elements.iter().all(|e| e.name.is_some()) =>
            {
                let mut values = vec![None; elements.len()];
                for (Text(key), json) in members {
                    let Some(at) = position_of(&key, elements, reader)? else { continue };
                    if values[at].replace(inner(json, at)?).is_some() {
                        bail!(Invalid, "an object has {key} twice");
                    }
                }
                Value::Tuple(values.into_iter().map(|value| value.unwrap_or(Value::Null)).collect())
            }
            (Row::Object(members), _) => Value::Map(
                members
                    .into_iter()
                    .map(|(key, json)| Ok((Value::Text(key.0), inner(json, usize::MAX)?)))
                    .collect::<Result<_>>()?,
            ),
        },
        _ if text == "null" => Value::Null,
        _ => Value::Bare(text),
    })
}

/// The element that `key` names. `None` if its value is to be skipped.
fn position_of(key: &str, elements: &[Element], reader: &Reader) -> Result<Option<usize>> {
    let position = elements.iter().position(|element| element.name.as_deref() == Some(key));
    match (position, reader.settings.input_format_json_ignore_unknown_keys_in_named_tuple) {
        (Some(_), _) => {}
        (None, true) => reader.warnings.add(format!(
            "the key '{key:.100}' matches no element of its tuple, and was skipped: a Map takes any key, and is inferred with input_format_json_try_infer_named_tuples_from_objects = 0"
        )),
        (None, false) => bail!(
            Invalid,
            "the key '{key:.100}' matches no element of its tuple, and input_format_json_ignore_unknown_keys_in_named_tuple is off"
        ),
    }
    Ok(position)
}
