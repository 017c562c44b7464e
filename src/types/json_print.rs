//! Writes JSON text.

use std::io::Write;

use super::column_type::{ColumnType, Kind};
use super::integers::AnyInt;
use super::scalar::{Style, put_integer};
use super::text::{Speller, json_string};
use super::value::Value;

/// How numbers are written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spelling {
    AsGiven,
    /// In their shortest form, in which a float still differs from an integer.
    Stored,
}

pub(crate) fn string(text: &str, out: &mut Vec<u8>) {
    if text.bytes().fold(false, |any, byte| any | (byte < 0x20) | (byte == b'"') | (byte == b'\\')) {
        return json_string(text.as_bytes(), out);
    }
    out.push(b'"');
    out.extend(text.as_bytes());
    out.push(b'"');
}

fn bare(text: &str, spelling: Spelling, out: &mut Vec<u8>) {
    let is_short_integer =
        text.len() < 19 && !text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit());
    if spelling == Spelling::AsGiven || is_short_integer {
        return out.extend(text.as_bytes());
    }
    _ = match (Kind::of_bare(text), text.parse::<i128>(), text.parse::<f64>()) {
        (Kind::Int(_), Ok(integer), _) => write!(out, "{integer}"),
        (_, _, Ok(float)) if float.is_finite() => write!(out, "{float:?}"),
        (Kind::Bool, ..) => write!(out, "{}", text.to_ascii_lowercase()),
        _ => write!(out, "\"{text}\""),
    };
}

pub(super) fn joined<T>(
    brackets: &[u8; 2],
    items: impl IntoIterator<Item = T>,
    out: &mut Vec<u8>,
    mut item: impl FnMut(T, &mut Vec<u8>),
) {
    out.push(brackets[0]);
    for (at, each) in items.into_iter().enumerate() {
        out.extend((at > 0).then_some(b','));
        item(each, out);
    }
    out.push(brackets[1]);
}

pub(super) fn key(key: &Value, out: &mut Vec<u8>) {
    string(key.as_str(), out);
    out.push(b':');
}

pub(crate) fn print(value: &Value, spelling: Spelling, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.extend(b"null"),
        Value::Bare(text) => bare(text, spelling, out),
        Value::Text(text) => string(text, out),
        Value::Bytes(bytes) => json_string(bytes, out),
        Value::Array(items) | Value::Tuple(items) => {
            joined(b"[]", items, out, |item, out| print(item, spelling, out))
        }
        Value::Map(members) => joined(b"{}", members, out, |(name, value), out| {
            key(name, out);
            print(value, spelling, out);
        }),
    }
}

pub(crate) fn text(value: &Value) -> String {
    let mut out = vec![];
    print(value, Spelling::AsGiven, &mut out);
    String::from_utf8_lossy(&out).into_owned()
}

/// Writes `value` as a value of `of` is written. `None` if it is not one.
pub(super) fn typed(value: &Value, of: &ColumnType, style: Style) -> Option<String> {
    let values = of.value_of(value).ok()?.to_array().ok()?;
    Some(Speller::new(&values, of).ok()?.to_string(0, style))
}

pub(crate) fn integer(value: impl Into<AnyInt>, out: &mut Vec<u8>) {
    put_integer(out, value.into());
}
