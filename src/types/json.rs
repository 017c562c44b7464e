//! The JSON type. A value is the text of an object in one form: keys in order and nested at their dots, and no NULL, empty
//! object or space. Its floats keep a point or an exponent, so the text tells the type of every path.

pub(crate) use super::json_parse::{children, first, member, members, parse, whole};
pub(crate) use super::json_paths::{dynamic, objects, path, subobject, values};
pub(crate) use super::json_print::{integer, string};
pub(crate) use super::json_type::JsonType;

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BinaryViewBuilder, StringViewArray};

use super::builder::ColumnBuilder;
use super::column_type::{ColumnType, Kind};
use super::convert::not_text;
use super::json_print::{Spelling, joined, key, print, text, typed};
use super::scalar::Style;
use super::text::Speller;
use super::value::Value;
use crate::error::{Result, bail};

type Members<'a> = Vec<(Value<'a>, Value<'a>)>;

/// The most dots in a key, which bounds how deep a document becomes.
const MAX_DOTS: usize = 32;

fn nested<'a>(path: &str, value: Value<'a>) -> (Value<'a>, Value<'a>) {
    let name = |name: &str| Value::Text(Cow::Owned(name.into()));
    match path.split_once('.') {
        Some((first, rest)) => (name(first), Value::Map(vec![nested(rest, value)])),
        None => (name(path), value),
    }
}

fn tidy(value: &mut Value, depth: usize) -> Result<()> {
    if depth > 2 * MAX_DOTS {
        bail!(Limit, "a JSON document nests more than {} deep", 2 * MAX_DOTS);
    }
    let members = match value {
        Value::Map(members) => members,
        Value::Array(items) | Value::Tuple(items) => {
            return items.iter_mut().try_for_each(|item| tidy(item, depth + 1));
        }
        Value::Bytes(_) => return Err(not_text()),
        _ => return Ok(()),
    };
    for member in members.iter_mut().filter(|(key, _)| key.as_str().contains('.')) {
        if member.0.as_str().matches('.').count() > MAX_DOTS {
            bail!(Limit, "a JSON key has more than {MAX_DOTS} dots");
        }
        *member = nested(member.0.as_str(), std::mem::replace(&mut member.1, Value::Null));
    }
    members.retain(|(_, value)| !matches!(value, Value::Null));
    members.sort_by(|a, b| a.0.as_str().cmp(b.0.as_str()));
    let mut repeated = None;
    members.dedup_by(|later, kept| {
        let is_same = later.0.as_str() == kept.0.as_str();
        match (&mut later.1, &mut kept.1) {
            (Value::Map(more), Value::Map(all)) if is_same => all.append(more),
            _ if is_same => repeated = Some(later.0.to_string()),
            _ => {}
        }
        is_same
    });
    if let Some(key) = repeated {
        bail!(Invalid, "a JSON object has two values for the key {key}");
    }
    members.iter_mut().try_for_each(|(_, value)| tidy(value, depth + 1))?;
    members.retain(|(_, value)| !matches!(value, Value::Map(inner) if inner.is_empty()));
    Ok(())
}

fn taken<'a>(members: &mut Members<'a>, path: &str) -> Option<Value<'a>> {
    let (first, rest) = path.split_once('.').map_or((path, None), |(first, rest)| (first, Some(rest)));
    let at = members.iter().position(|(key, _)| key.as_str() == first)?;
    match (rest, &mut members[at].1) {
        (Some(rest), Value::Map(inner)) => taken(inner, rest),
        (Some(_), _) => None,
        (None, _) => Some(members.remove(at).1),
    }
}

/// Takes the object or the array at `path` from a document that has not been tidied.
fn taken_as_written<'a>(object: &mut Value<'a>, path: &str) -> Option<Value<'a>> {
    let Value::Map(members) = object else { return None };
    let is_it = |(key, value): &(Value, Value)| {
        key.as_str() == path && matches!(value, Value::Map(_) | Value::Array(_))
    };
    if let Some(at) = members.iter().position(is_it) {
        return Some(members.remove(at).1);
    }
    members
        .iter_mut()
        .find_map(|(key, value)| taken_as_written(value, path.strip_prefix(key.as_str())?.strip_prefix('.')?))
}

fn path_of(prefix: &str, key: &Value) -> String {
    if prefix.is_empty() { key.as_str().into() } else { format!("{prefix}.{}", key.as_str()) }
}

/// Whether JSON holds its values exactly. Any other is stored as a string of its text.
fn is_native(of: &ColumnType) -> bool {
    match &of.kind {
        Kind::Array(item) => is_native(item),
        kind => kind.as_int().is_some() || *kind == Kind::String,
    }
}

/// The value of a path with the type `of` in its stored form.
fn declared<'a>(value: &Value, of: &ColumnType, room: &'a mut String) -> Result<Value<'a>> {
    let mut builder = ColumnBuilder::new(of);
    match value {
        Value::Array(_) | Value::Map(_) if of.kind.is_text() => {
            builder.push(&Value::Text(text(value).into()))?
        }
        _ => builder.push(value)?,
    }
    let values = Speller::new(&builder.finish()?, of)?;
    let is_json = is_native(of) || (of.kind.is_float() && values.to_string(0, Style::Json) != "null");
    *room = values.to_string(0, if is_json { Style::Json } else { Style::Plain });
    Ok(match values.is_null(0) {
        true => Value::Null,
        false if is_json => parse(room)?,
        false => Value::Text(room.as_str().into()),
    })
}

/// Whether `value` is the stored form of itself, as most are.
fn is_declared(value: &Value, of: &ColumnType) -> bool {
    match (value, &of.kind) {
        (Value::Text(_), Kind::String) | (Value::Bare("true" | "false"), Kind::Bool) => true,
        (Value::Bare(digits), Kind::Int(int)) => {
            digits.parse().is_ok_and(|number| int.range().contains(&number))
        }
        (Value::Bare(digits), Kind::Float64) => digits.parse::<f64>().is_ok_and(f64::is_finite),
        _ => false,
    }
}

impl JsonType {
    fn drop_skipped(&self, members: &mut Members, prefix: &str) {
        members.retain_mut(|(key, value)| {
            let path = path_of(prefix, key);
            if let Value::Map(inner) = value {
                self.drop_skipped(inner, &path);
            }
            !self.skips(&path)
        });
    }

    /// Writes the stored form of a document.
    pub(super) fn store(&self, document: Value, out: &mut Vec<u8>) -> Result<()> {
        let mut rooms = vec![String::new(); self.typed.len()];
        let mut document = document;
        // A declared type gets its value as it was written, with its NULLs, its order and the dots in its keys.
        let written =
            Vec::from_iter(self.typed.iter().map(|(path, _)| taken_as_written(&mut document, path)));
        tidy(&mut document, 0)?;
        let Value::Map(members) = &mut document else {
            bail!(Invalid, "a JSON column takes an object, not {document}")
        };
        if self.has_skips() {
            self.drop_skipped(members, "");
        }
        for (((path, of), room), written) in self.typed.iter().zip(&mut rooms).zip(written) {
            let value = match (written, taken(members, path)) {
                (Some(_), Some(_)) => bail!(Invalid, "a JSON object has two values for the path {path}"),
                (written, other) => match written.or(other).unwrap_or(Value::Null) {
                    value if is_declared(&value, of) => value,
                    value => {
                        declared(&value, of, room).map_err(|error| error.at(format_args!("path {path}")))?
                    }
                },
            };
            members.push(nested(path, value));
        }
        if self.has_skips() || !self.typed.is_empty() {
            tidy(&mut document, 0)?;
        }
        print(&document, Spelling::Stored, out);
        Ok(())
    }

    /// The stored form of each of `texts`.
    pub(super) fn admit(&self, texts: &StringViewArray) -> Result<ArrayRef> {
        let (mut all, mut stored) = (BinaryViewBuilder::with_capacity(texts.len()), vec![]);
        for text in texts {
            stored.clear();
            text.map(|text| self.store(parse(if text.is_empty() { "{}" } else { text })?, &mut stored))
                .transpose()?;
            all.append_option(text.map(|_| &stored));
        }
        Ok(Arc::new(all.finish().to_string_view()?))
    }

    /// Writes a stored document with each path as its type is written.
    pub(super) fn show(&self, stored: &str, out: &mut Vec<u8>) {
        let Ok(Value::Map(mut members)) = parse(stored) else { return out.extend(stored.as_bytes()) };
        for (path, _) in self.typed.iter().filter(|(_, of)| of.nullable) {
            let value = taken(&mut members, path).unwrap_or(Value::Null);
            put(&mut members, path, value);
        }
        self.show_value(&mut Value::Map(members), "", out);
    }

    fn show_value(&self, value: &mut Value, path: &str, out: &mut Vec<u8>) {
        let of = self.type_of(path).cloned().or_else(|| {
            let is_respelled = |of: &ColumnType| {
                of.contains(&|of| of.kind.is_float() || of.kind.is_time() || !of.has_order())
            };
            Some(&*value)
                .filter(|value| !matches!(value, Value::Map(_)))
                .map(|value| value.inferred(true))
                .filter(is_respelled)
        });
        match (of.and_then(|of| typed(value, &of, Style::Json)), value) {
            (Some(text), _) => out.extend(text.as_bytes()),
            (None, Value::Map(members)) => {
                // ClickHouse orders whole paths.
                members.sort_by_cached_key(|(key, value)| {
                    format!("{}{}", key.as_str(), if matches!(value, Value::Map(_)) { "." } else { "" })
                });
                joined(b"{}", members, out, |(name, value), out| {
                    key(name, out);
                    self.show_value(value, &path_of(path, name), out);
                })
            }
            (None, value) => print(value, Spelling::AsGiven, out),
        }
    }
}

fn put<'a>(members: &mut Members<'a>, path: &str, value: Value<'a>) {
    let (first, rest) = path.split_once('.').unwrap_or((path, ""));
    match members.iter_mut().find(|(key, _)| key.as_str() == first) {
        Some((_, Value::Map(inner))) => put(inner, rest, value),
        _ => members.push(nested(path, value)),
    }
}
