//! Quoting and backslash escapes.

use std::borrow::Cow;

use crate::error::{Result, error};

/// Appends `text` with control characters, backslashes and `quote` escaped.
pub(crate) fn escape(text: &[u8], quote: u8, out: &mut Vec<u8>) {
    for &byte in text {
        match byte {
            0 => out.extend(b"\\0"),
            8 => out.extend(b"\\b"),
            12 => out.extend(b"\\f"),
            b'\t' => out.extend(b"\\t"),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            _ if byte == b'\\' || byte == quote => out.extend([b'\\', byte]),
            _ => out.push(byte),
        }
    }
}

pub(super) fn quoted(text: &str, quote: u8) -> String {
    let mut out = vec![quote];
    escape(text.as_bytes(), quote, &mut out);
    out.push(quote);
    String::from_utf8_lossy(&out).into_owned()
}

pub(crate) fn string(text: &str) -> String {
    quoted(text, b'\'')
}

pub(crate) fn backquoted(name: &str) -> String {
    quoted(name, b'`')
}

/// Stored definitions are parsed again, so a name that could be read as anything else is quoted.
pub(crate) fn identifier(name: &str) -> String {
    const AMBIGUOUS: &str = "all and any array as between case cast current_date current_time current_timestamp \
        distinct else end exists false from group having in inf infinity interval is like limit localtime \
        localtimestamp nan not null or order primary select settings some struct table then trim true union \
        values when where with";
    let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let is_plain = is_word && !AMBIGUOUS.split(' ').any(|word| word.eq_ignore_ascii_case(name));
    if is_plain { name.to_owned() } else { backquoted(name) }
}

/// As [`unescape_bytes`], where the result must be text.
pub(crate) fn unescape(text: &str, quote: Option<u8>) -> Result<Cow<'_, str>> {
    let Cow::Owned(bytes) = unescape_bytes(text.as_bytes(), quote) else { return Ok(text.into()) };
    String::from_utf8(bytes)
        .map(Cow::Owned)
        .map_err(|_| error!(Invalid, "'{text}' escapes bytes that are not UTF-8"))
}

/// Resolves backslash escapes, and a doubled `quote` if there is one.
pub(crate) fn unescape_bytes(text: &[u8], quote: Option<u8>) -> Cow<'_, [u8]> {
    if !text.iter().any(|byte| *byte == b'\\' || Some(*byte) == quote) {
        return text.into();
    }
    let hex = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    let (mut rest, mut out) = (text, Vec::with_capacity(text.len()));
    loop {
        let (byte, length) = match *rest {
            [] => break,
            [b'\\', b'x', high, low, ..] if let Some(byte) = hex(&[high, low]) => (byte, 4),
            [b'\\', b'0', ..] => (0, 2),
            [b'\\', b'a', ..] => (7, 2),
            [b'\\', b'b', ..] => (8, 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'v', ..] => (11, 2),
            [b'\\', b'f', ..] => (12, 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b'e', ..] => (27, 2),
            [b'\\', same @ (b'\\' | b'\'' | b'"' | b'`' | b'/' | b'=' | 0..32), ..] => (same, 2),
            [first, second, ..] if first == second && Some(first) == quote => (first, 2),
            // Any other backslash stays, for LIKE patterns and regular expressions.
            [byte, ..] => (byte, 1),
        };
        out.push(byte);
        rest = &rest[length..];
    }
    out.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoting_is_undone() {
        for text in ["", "it's", "a\\b\t\n\0", "žluť", "\\x41", "''"] {
            let quoted = string(text);
            assert_eq!(unescape(&quoted[1..quoted.len() - 1], Some(b'\'')).unwrap(), text);
        }
    }

    #[test]
    fn unknown_escapes_keep_their_backslash() {
        assert_eq!(unescape(r"a\%\d\x41''", Some(b'\'')).unwrap(), r"a\%\dA'");
        assert!(unescape(r"\xff", None).is_err());
    }
}
