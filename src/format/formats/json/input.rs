//! Finds the header and the rows in a JSON text, and holds only a few rows of it at a time.

use std::ops::ControlFlow;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::value::{Row, not_json};
use crate::error::{Error, Result, bail, error};
use crate::format::name::Header;
use crate::format::read::lines::Lines;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    /// One after another, perhaps inside an array.
    Objects,
    Arrays,
    Document,
}

pub(super) struct Input {
    layout: Layout,
    lines: Lines,
    text: String,
    /// Where the rest of the `text` starts, and the line of that.
    start: usize,
    line: usize,
    /// The names of the columns and of their types, as far as the header has them.
    pub names: Option<Vec<String>>,
    pub types: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Meta {
    name: String,
    r#type: String,
}

impl Input {
    /// It has read the header.
    pub fn open(layout: Layout, header: Header, lines: Lines) -> Result<Self> {
        let mut input =
            Self { layout, lines, text: String::new(), start: 0, line: 1, names: None, types: None };
        if layout == Layout::Document && input.starts_with_meta()? {
            input.expect(b'{')?;
            input.owned::<IgnoredAny>()?;
            input.expect(b':')?;
            let (names, types) =
                input.owned::<Vec<Meta>>()?.into_iter().map(|meta| (meta.name, meta.r#type)).unzip();
            (input.names, input.types) = (Some(names), Some(types));
            if !input.find_data()? {
                bail!(Invalid, "it has no data after its meta");
            }
            input.expect(b'[')?;
        } else if layout == Layout::Document {
            // As in ClickHouse, a text without `meta` is taken for JSONEachRow.
            input.layout = Layout::Objects;
        }
        if header >= Header::Names && input.peek()?.is_some() {
            input.names = Some(input.owned()?);
            if header == Header::NamesAndTypes {
                input.eat(b',')?;
                input.types = Some(input.owned()?);
            }
        }
        Ok(input)
    }

    fn at_line(&self, error: Error) -> Error {
        error.at(format_args!("line {}", self.line))
    }

    fn ends_early(&self) -> Error {
        self.at_line(error!(Invalid, "the input ends in the middle of its JSON"))
    }

    /// Says whether there was any more.
    fn read_more(&mut self) -> Result<bool> {
        self.text.drain(..std::mem::take(&mut self.start));
        // Doubling the text keeps a row of many lines from being parsed again for each.
        let had = self.text.len();
        while self.text.len() <= had * 2 && self.lines.append_to(&mut self.text)? {}
        Ok(self.text.len() > had)
    }

    fn advance(&mut self, length: usize) {
        self.line += memchr::memchr_iter(b'\n', &self.text.as_bytes()[self.start..][..length]).count();
        self.start += length;
    }

    /// The next byte that is not space.
    fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            self.advance(self.text[self.start..].bytes().take_while(u8::is_ascii_whitespace).count());
            let next = self.text.as_bytes().get(self.start).copied();
            if next.is_some() || !self.read_more()? {
                return Ok(next);
            }
        }
    }

    fn eat(&mut self, byte: u8) -> Result<bool> {
        let is_next = self.peek()? == Some(byte);
        self.start += usize::from(is_next);
        Ok(is_next)
    }

    fn expect(&mut self, byte: u8) -> Result<()> {
        match self.peek()? {
            None => Err(self.ends_early()),
            Some(_) if self.eat(byte)? => Ok(()),
            Some(_) => Err(self.at_line(error!(Invalid, "bad JSON: expected `{}`", char::from(byte)))),
        }
    }

    fn starts_with_meta(&mut self) -> Result<bool> {
        const KEY: &str = "\"meta\"";
        self.peek()?;
        loop {
            let Some(rest) = self.text[self.start..].strip_prefix('{').map(str::trim_start) else {
                return Ok(false);
            };
            if !rest.is_empty() {
                return Ok(rest.starts_with(KEY));
            } else if !self.read_more()? {
                return Ok(false);
            }
        }
    }

    fn owned<T: DeserializeOwned>(&mut self) -> Result<T> {
        loop {
            let mut values = serde_json::Deserializer::from_str(&self.text[self.start..]).into_iter::<T>();
            match (values.next(), values.byte_offset()) {
                (Some(Ok(value)), length) => {
                    self.advance(length);
                    return Ok(value);
                }
                (Some(Err(cause)), _) if !cause.is_eof() => return Err(self.at_line(not_json(cause))),
                _ if self.read_more()? => {}
                _ => return Err(self.ends_early()),
            }
        }
    }

    /// Passes over a document's members, up to the value of its `data` if there is one.
    fn find_data(&mut self) -> Result<bool> {
        while self.eat(b',')? {
            let key = self.owned::<String>()?;
            self.expect(b':')?;
            if key == "data" {
                return Ok(true);
            }
            self.owned::<IgnoredAny>()?;
        }
        Ok(false)
    }

    /// Passes over what stands between rows, and says whether another comes.
    fn has_row(&mut self, open_arrays: &mut i64) -> Result<bool> {
        loop {
            match (self.peek()?, self.layout) {
                (None, _) if self.layout == Layout::Document || *open_arrays != 0 => {
                    return Err(self.ends_early());
                }
                (None, _) => return Ok(false),
                (Some(b']'), Layout::Document) => return self.finish_document().map(|()| false),
                (Some(b'['), Layout::Objects) => *open_arrays += 1,
                (Some(b']'), Layout::Objects) => *open_arrays -= 1,
                (Some(b',' | b';'), _) => {}
                _ => return Ok(true),
            }
            self.start += 1;
        }
    }

    fn finish_document(&mut self) -> Result<()> {
        self.expect(b']')?;
        if self.find_data()? {
            return Err(self.at_line(error!(Invalid, "it has data twice")));
        }
        self.expect(b'}')?;
        self.eat(b';')?;
        match self.peek()? {
            None => Ok(()),
            Some(_) => Err(self.at_line(error!(Invalid, "it has text after the end of its document"))),
        }
    }

    /// Gives `visit` each row, and its text.
    pub fn for_rows(mut self, mut visit: impl FnMut(Row, &str) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut open_arrays = 0;
        while self.has_row(&mut open_arrays)? {
            let text = &self.text[self.start..];
            let mut rows = serde_json::Deserializer::from_str(text).into_iter::<Row>();
            let length = match (rows.next(), rows.byte_offset()) {
                (Some(Ok(Row::Object(_))), _) if self.layout == Layout::Arrays => {
                    return Err(self.at_line(error!(Invalid, "a row is an object: read it as JSONEachRow")));
                }
                (Some(Ok(row)), length) => {
                    if visit(row, &text[..length]).map_err(|error| self.at_line(error))?.is_break() {
                        break;
                    }
                    Some(length)
                }
                (Some(Err(cause)), _) if !cause.is_eof() => return Err(self.at_line(not_json(cause))),
                _ => None,
            };
            match length {
                Some(length) => self.advance(length),
                None if self.read_more()? => {}
                None => return Err(self.ends_early()),
            }
        }
        Ok(())
    }
}
