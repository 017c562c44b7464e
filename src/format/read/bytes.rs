//! Bytes that are not UTF-8, in a text that has a `VARBINARY` column.
//!
//! Readers work on UTF-8, so each such byte goes through them as a character of the last private plane.

use std::borrow::Cow;

use crate::types::Value;

const FIRST: u32 = 0x10_FF00;

fn byte_of(letter: char) -> Option<u8> {
    u8::try_from(u32::from(letter).checked_sub(FIRST)?).ok()
}

pub(super) fn disguise(bytes: &[u8], text: &mut String) {
    let letter_for = |byte: &u8| char::from_u32(FIRST + u32::from(*byte));
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match byte_of(letter) {
                Some(_) => text.extend(letter.to_string().as_bytes().iter().filter_map(letter_for)),
                None => text.push(letter),
            }
        }
        text.extend(chunk.invalid().iter().filter_map(letter_for));
    }
}

fn restore(disguised: &[u8], is_literal: bool) -> Vec<u8> {
    let mut bytes = vec![];
    for chunk in disguised.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match byte_of(letter) {
                Some(byte) if is_literal => bytes.extend(format!("\\x{byte:02X}").bytes()),
                Some(byte) => bytes.push(byte),
                None => bytes.extend(letter.encode_utf8(&mut [0; 4]).bytes()),
            }
        }
        bytes.extend(chunk.invalid());
    }
    bytes
}

/// `value` with its bytes again. If a text `is_literal` it will be parsed, so it gets escapes.
pub(super) fn restored<'a>(value: &Value<'a>, is_literal: bool) -> Value<'a> {
    let all = |items: &[Value<'a>]| items.iter().map(|item| restored(item, false)).collect();
    match value {
        Value::Text(text) => Value::of_bytes(Cow::Owned(restore(text.as_bytes(), is_literal))),
        Value::Bytes(bytes) => Value::of_bytes(Cow::Owned(restore(bytes, false))),
        Value::Array(items) => Value::Array(all(items)),
        Value::Tuple(items) => Value::Tuple(all(items)),
        Value::Map(entries) => Value::Map(
            entries.iter().map(|(key, value)| (restored(key, false), restored(value, false))).collect(),
        ),
        Value::Null => Value::Null,
        Value::Bare(text) => Value::Bare(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_come_back() {
        for bytes in [&b"a\xFF\xC3"[..], "ž\u{10FF41}".as_bytes(), b"\xF4\x8F\xBC"] {
            let mut text = String::new();
            disguise(bytes, &mut text);
            assert_eq!(restore(text.as_bytes(), false), bytes);
        }
    }
}
