//! JSONEachRow: objects one after another, perhaps inside an array.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::ops::ControlFlow;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::descriptor::Descriptor;
use crate::error::{Error, Result, bail, error};
use crate::format::read::blocks::Emit;
use crate::format::read::infer::Guess;
use crate::format::read::lines::{Lines, read_lines};
use crate::format::read::locale::LocaleDetector;
use crate::format::read::rows::Rows;
use crate::format::read::{Reader, Structure};
use crate::format::write::rows::{RowWriter, separated, write_rows};
use crate::types::{ColumnType, Kind, Speller, Style, Value, json_string};

pub(super) const FORMAT: Descriptor = Descriptor {
    extensions: &["jsonl", "ndjson", "json"],
    read: Some(|reader, input| read_lines(reader, input, read)),
    infer: Some(|reader, input| structure(reader, Lines::open(input, reader)?)),
    write: Some(|answer, _, _, output| write_rows(Writer::new(&answer.structure), answer, output)),
    ..Descriptor::named(&["JSONEachRow", "JSONLines", "NDJSON"])
};

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Its members in order. They stay text, so that numbers lose no digits.
struct Object<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        struct Members;
        impl<'a> Visitor<'a> for Members {
            type Value = Object<'a>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("an object for each row")
            }

            fn visit_map<M: MapAccess<'a>>(self, mut members: M) -> Result<Object<'a>, M::Error> {
                std::iter::from_fn(|| members.next_entry().transpose()).collect::<Result<_, _>>().map(Object)
            }
        }
        from.deserialize_map(Members)
    }
}

fn not_json(cause: serde_json::Error) -> Error {
    // Its own line and column count from the start of a row.
    let cause = cause.to_string();
    error!(Invalid, "bad JSON: {}", cause.rsplit_once(" at line ").map_or(cause.as_str(), |(what, _)| what))
}

/// Where `of` wants a String, an object or array stays as its text.
fn value<'a>(json: &'a RawValue, of: Option<&ColumnType>, depth: u8) -> Result<Value<'a>> {
    const MAX_DEPTH: u8 = 20;
    let (text, kind) = (json.get(), of.map(|of| &of.kind));
    let inner = |json| {
        let of = of.filter(|of| !matches!(of.kind, Kind::Tuple(_))).and_then(|of| of.children().pop());
        value(json, of, depth + 1)
    };
    Ok(match text.as_bytes().first() {
        Some(b'"') => Value::Text(serde_json::from_str::<Text>(text).map_err(not_json)?.0),
        Some(b'[' | b'{') if kind == Some(&Kind::String) || depth == MAX_DEPTH => Value::Text(text.into()),
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(text).map_err(not_json)?;
            Value::Array(items.into_iter().map(inner).collect::<Result<_>>()?)
        }
        Some(b'{') => {
            let Object(members) = serde_json::from_str(text).map_err(not_json)?;
            Value::Map(
                members
                    .into_iter()
                    .map(|(key, json)| Ok((Value::Text(key.0), inner(json)?)))
                    .collect::<Result<_>>()?,
            )
        }
        _ if text == "null" => Value::Null,
        _ => Value::Bare(text),
    })
}

/// Gives `visit` each object, and the length of its text.
fn for_objects(
    mut lines: Lines,
    mut visit: impl FnMut(Object, usize) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let (mut text, mut start, mut line, mut open_arrays) = (String::new(), 0, 1, 0);
    loop {
        let between =
            text[start..].bytes().take_while(|byte| byte.is_ascii_whitespace() || b",[];".contains(byte));
        for byte in between {
            start += 1;
            line += usize::from(byte == b'\n');
            open_arrays += i32::from(byte == b'[') - i32::from(byte == b']');
        }
        let mut objects = serde_json::Deserializer::from_str(&text[start..]).into_iter::<Object>();
        let at_line = |error: Error| error.at(format_args!("line {line}"));
        match objects.next() {
            Some(Ok(object)) => {
                let length = objects.byte_offset();
                if visit(object, length).map_err(at_line)?.is_break() {
                    return Ok(());
                }
                line += memchr::memchr_iter(b'\n', &text.as_bytes()[start..start + length]).count();
                start += length;
            }
            Some(Err(cause)) if !cause.is_eof() => return Err(at_line(not_json(cause))),
            _ => {
                text.drain(..std::mem::take(&mut start));
                // Doubling the text keeps a row of many lines from being parsed again for each.
                let had = text.len();
                while text.len() <= had * 2 && lines.append_to(&mut text)? {}
                if text.len() == had && (had > 0 || open_arrays != 0) {
                    bail!(Invalid, "line {line}: the input ends in the middle of its JSON");
                } else if text.is_empty() {
                    return Ok(());
                }
            }
        }
    }
}

fn read(reader: &Reader, lines: Lines, emit: Emit) -> Result<()> {
    let (mut rows, mut locales) =
        (Rows::new(reader.structure.iter(), reader, emit), LocaleDetector::new(reader, false));
    // Rows mostly have the members of the row before.
    let (mut names, mut positions, mut is_first) = (Vec::<String>::new(), vec![], true);
    let exact: BTreeMap<&str, usize> =
        reader.structure.iter().map(|(name, _)| name.as_str()).zip(0..).collect();
    for_objects(lines, |Object(members), length| {
        let given = || members.iter().map(|(name, _)| name.0.as_ref());
        if !given().eq(names.iter().map(String::as_str)) {
            (names, positions) =
                (given().map(String::from).collect(), given().map(|name| exact.get(name).copied()).collect());
            if std::mem::take(&mut is_first) {
                positions = reader.match_names(&Vec::from_iter(given()))?;
            } else if positions.contains(&None) {
                positions = reader.positions(&Vec::from_iter(given()));
                given()
                    .zip(&positions)
                    .filter(|(_, at)| at.is_none())
                    .try_for_each(|(name, _)| reader.skip(name))?;
            }
        }
        for ((Text(name), json), at) in
            members.iter().zip(&positions).filter_map(|(member, at)| Some((member, (*at)?)))
        {
            if rows.has(at) {
                bail!(Invalid, "a row has {name} twice");
            }
            let value = match value(json, Some(&reader.structure[at].1), 0)? {
                Value::Text(text) => Value::Text(locales.respelled(at, text, |_| {})?),
                Value::Bare(text) => {
                    locales.check_digits(at, text);
                    Value::Bare(text)
                }
                other => other,
            };
            rows.push(at, Some(&value))?;
        }
        rows.end_row(length).map(ControlFlow::Continue)
    })?;
    rows.flush()
}

fn structure(reader: &Reader, lines: Lines) -> Result<Structure> {
    let (mut guesses, mut rows) = (Vec::<(String, Guess)>::new(), 0);
    for_objects(lines, |Object(members), _| {
        for (Text(name), json) in members {
            let guess = Guess::of(&value(json, None, 0)?);
            match guesses.iter_mut().find(|(known, _)| *known == name) {
                Some((_, so_far)) => *so_far = guess.widen(so_far.clone()),
                None => guesses.push((name.into_owned(), guess)),
            }
        }
        rows += 1;
        let is_enough = rows >= reader.settings.input_format_max_rows_to_read_for_schema_inference;
        Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(guesses.into_iter().map(|(name, guess)| (name, guess.column_type())).collect())
}

struct Writer {
    /// Each column's name in quotes, with its colon.
    keys: Vec<Vec<u8>>,
}

impl Writer {
    fn new(structure: &Structure) -> Self {
        let key = |(name, _): &(String, ColumnType)| {
            let mut key = vec![];
            json_string(name.as_bytes(), &mut key);
            key.push(b':');
            key
        };
        Self { keys: structure.iter().map(key).collect() }
    }
}

impl RowWriter for Writer {
    fn row(&mut self, columns: &[Speller], row: usize, _: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        separated(self.keys.iter().zip(columns), b',', out, |(key, column), out| {
            out.extend(key);
            column.spell(row, Style::Json, out);
        });
        out.extend(b"}\n");
    }
}
