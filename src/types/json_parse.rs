//! Reads JSON text. Numbers keep their digits, and strings are borrowed, which `serde_json` cannot do without a feature
//! that changes it for every crate of a program.

use std::borrow::Cow;

use super::value::Value;
use crate::error::{Result, error};

const MAX_DEPTH: u8 = 100;

struct Reader<'a> {
    text: &'a str,
    at: usize,
}

fn is_number(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let is_whole = digits.iter().all(u8::is_ascii_digit);
    let has_digit_after_point =
        || text.split_once('.').is_none_or(|(_, rest)| rest.starts_with(|c: char| c.is_ascii_digit()));
    matches!(digits, [b'0'] | [b'0', b'.' | b'e' | b'E', ..] | [b'1'..=b'9', ..])
        && (is_whole || (text.parse::<f64>().is_ok_and(f64::is_finite) && has_digit_after_point()))
}

impl<'a> Reader<'a> {
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    fn eat(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    /// With its quotes, and whether it has an escape.
    fn quoted(&mut self) -> Option<(&'a str, bool)> {
        self.peek().filter(|byte| *byte == b'"')?;
        let (start, bytes, mut has_escape) = (self.at, self.text.as_bytes(), false);
        self.at += 1;
        loop {
            self.at += bytes.get(self.at..)?.iter().position(|byte| matches!(byte, b'"' | b'\\'))? + 1;
            if bytes[self.at - 1] == b'"' {
                return Some((&self.text[start..self.at], has_escape));
            }
            (self.at, has_escape) = (self.at + 1, true);
        }
    }

    fn string(&mut self) -> Option<Cow<'a, str>> {
        match self.quoted()? {
            (quoted, true) => serde_json::from_str(quoted).ok().map(Cow::Owned),
            (quoted, false) => Some(quoted[1..quoted.len() - 1].into()),
        }
    }

    fn word(&mut self) -> Option<&'a str> {
        let rest = self.text.get(self.at..)?;
        let length = rest
            .bytes()
            .take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.'))
            .count();
        self.at += length;
        Some(&rest[..length]).filter(|word| matches!(*word, "true" | "false" | "null") || is_number(word))
    }

    /// The items of the array or the members of the object that begins next, until `item` gives `None`.
    fn items(&mut self, mut item: impl FnMut(&mut Self, Option<Cow<'a, str>>) -> Option<()>) -> Option<()> {
        let end = if self.eat(b'{') { b'}' } else { self.eat(b'[').then_some(b']')? };
        if self.eat(end) {
            return Some(());
        }
        loop {
            let key = if end == b'}' { Some(self.string().filter(|_| self.eat(b':'))?) } else { None };
            item(self, key)?;
            if !self.eat(b',') {
                return self.eat(end).then_some(());
            }
        }
    }

    fn value(&mut self, depth: u8) -> Option<Value<'a>> {
        Some(match self.peek().filter(|_| depth < MAX_DEPTH)? {
            b'"' => Value::Text(self.string()?),
            b'[' => {
                let mut items = vec![];
                self.items(|reader, _| reader.value(depth + 1).map(|item| items.push(item)))?;
                Value::Array(items)
            }
            b'{' => {
                let mut members = Vec::with_capacity(if depth == 0 { 32 } else { 8 });
                self.items(|reader, key| {
                    Some((Value::Text(key?), reader.value(depth + 1)?)).map(|member| members.push(member))
                })?;
                Value::Map(members)
            }
            _ => self.word().map(|word| if word == "null" { Value::Null } else { Value::Bare(word) })?,
        })
    }

    /// The text of the next value.
    fn skip(&mut self, depth: u8) -> Option<&'a str> {
        let (first, start) = (self.peek().filter(|_| depth < MAX_DEPTH)?, self.at);
        match first {
            b'"' => self.quoted().map(drop),
            b'[' | b'{' => self.items(|reader, _| reader.skip(depth + 1).map(drop)),
            _ => self.word().map(drop),
        }?;
        self.text.get(start..self.at)
    }
}

pub(crate) fn parse(text: &str) -> Result<Value<'_>> {
    let mut reader = Reader { text, at: 0 };
    let value = reader.value(0).filter(|_| reader.peek().is_none());
    value.ok_or_else(|| {
        error!(
            Invalid,
            "{} is not JSON, or nests more than {MAX_DEPTH} deep: see byte {}",
            Value::Text(text.into()),
            reader.at.min(text.len()) + 1
        )
    })
}

/// `text` without the space around it, if it is JSON.
pub(crate) fn whole(text: &str) -> Option<&str> {
    let mut reader = Reader { text, at: 0 };
    reader.skip(0).filter(|_| reader.peek().is_none())
}

/// The value that `text` begins with.
pub(crate) fn first(text: &str) -> Option<&str> {
    Reader { text, at: 0 }.skip(0)
}

/// The text of each member of an object with its key, or of each item of an array.
pub(crate) fn children(text: &str) -> Vec<(Option<Cow<'_, str>>, &str)> {
    let mut found = vec![];
    Reader { text, at: 0 }.items(|reader, key| reader.skip(0).map(|value| found.push((key, value))));
    found
}

/// The key and the text of each member. `None` unless `text` is an object.
pub(crate) fn members(text: &str) -> Option<Vec<(Cow<'_, str>, &str)>> {
    let (mut reader, mut found) = (Reader { text, at: 0 }, Vec::with_capacity(16));
    reader.peek().filter(|first| *first == b'{')?;
    reader.items(|reader, key| key.zip(reader.skip(0)).map(|member| found.push(member)))?;
    reader.peek().is_none().then_some(found)
}

/// The text of an object's first member with this key. What follows it is not looked at.
pub(crate) fn member<'a>(text: &'a str, wanted: &str) -> Option<&'a str> {
    let mut found = None;
    Reader { text, at: 0 }.items(|reader, key| {
        let value = reader.skip(0)?;
        found = (key? == wanted).then_some(value);
        found.is_none().then_some(())
    });
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_what_serde_json_takes() {
        let whole = r#" {"a": [1, -0.5e+3, true, null, {}], "é\"\u00e9": "x\\"} "#;
        let cuts = (0..whole.len()).filter(|at| whole.is_char_boundary(*at));
        let changed = cuts.flat_map(|at| {
            [
                whole[..at].to_owned(),
                format!("{}{}", &whole[..at], &whole[whole.ceil_char_boundary(at + 1)..]),
            ]
        });
        for text in changed.chain([whole, "01", "1.", "-", "nan", "[1,]", "\"\\é\""].map(String::from)) {
            assert_eq!(
                parse(&text).is_ok(),
                serde_json::from_str::<serde_json::Value>(&text).is_ok(),
                "{text}"
            );
        }
    }
}
