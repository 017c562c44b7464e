//! Cuts CSV and TSV into fields. Unlike the `csv` crate, it says which were quoted, and refuses bad quotes.

use std::ops::Range;

use crate::error::{Result, bail};
use crate::format::read::lines::Lines;

#[derive(Clone, Debug, Default)]
pub(super) struct Record {
    text: String,
    /// Without their quotes.
    fields: Vec<(Range<usize>, bool)>,
    /// Where it starts.
    pub line: usize,
}

impl Record {
    /// Each field as written, and whether it was in quotes.
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (&str, bool)> {
        self.fields.iter().map(|(range, is_quoted)| (&self.text[range.clone()], *is_quoted))
    }

    /// Its fields up to the last that has text or quotes.
    pub fn width(&self) -> usize {
        self.fields
            .iter()
            .rposition(|(range, is_quoted)| *is_quoted || !range.is_empty())
            .map_or(0, |last| last + 1)
    }

    pub fn is_blank(&self) -> bool {
        self.fields.len() == 1 && self.text.trim_ascii().is_empty()
    }

    /// Where the last line's ending starts.
    fn end(&self) -> usize {
        let line = self.text.strip_suffix('\n').unwrap_or(&self.text);
        line.strip_suffix('\r').unwrap_or(line).len()
    }

    /// Reads the next record over this one. `delimiter` is `None` for TSV.
    pub fn read(&mut self, lines: &mut Lines, delimiter: Option<u8>) -> Result<bool> {
        self.text.clear();
        self.fields.clear();
        if !lines.append_to(&mut self.text)? {
            return Ok(false);
        }
        self.line = lines.number;
        let mut start = 0;
        while start <= self.end() {
            start = 1 + match delimiter {
                Some(delimiter) => self.csv_field(start, delimiter, lines)?,
                None => self.tsv_field(start, lines)?,
            };
        }
        Ok(true)
    }

    /// Each of these gives the position of the delimiter after its field.
    fn plain_field(&mut self, start: usize, delimiter: u8, lines: &Lines) -> Result<usize> {
        let rest = &self.text.as_bytes()[start..self.end()];
        let length = memchr::memchr2(delimiter, b'\r', rest).unwrap_or(rest.len());
        if rest.get(length) == Some(&b'\r') {
            bail!(
                Invalid,
                "line {}: a carriage return stands alone: end all lines in the same way",
                lines.number
            );
        }
        self.fields.push((start..start + length, false));
        Ok(start + length)
    }

    /// MySQL puts a backslash before a real tab or newline.
    fn tsv_field(&mut self, start: usize, lines: &mut Lines) -> Result<usize> {
        let mut end = self.plain_field(start, b'\t', lines)?;
        while self.text.as_bytes()[start..end].iter().rev().take_while(|byte| **byte == b'\\').count() % 2
            == 1
        {
            if end == self.end() && !(self.text[end..] == *"\n" && lines.append_to(&mut self.text)?) {
                break;
            }
            self.fields.pop();
            end = self.plain_field(end + 1, b'\t', lines)?;
            self.fields.last_mut().into_iter().for_each(|(field, _)| field.start = start);
        }
        Ok(end)
    }

    fn csv_field(&mut self, start: usize, delimiter: u8, lines: &mut Lines) -> Result<usize> {
        let is_space = |byte: &u8| matches!(byte, b' ' | b'\t') && *byte != delimiter;
        let skip_spaces = |text: &str, at: usize| at + text.bytes().skip(at).take_while(is_space).count();
        let start = skip_spaces(&self.text, start);
        if self.text.as_bytes().get(start) != Some(&b'"') {
            let end = self.plain_field(start, delimiter, lines)?;
            let spaces =
                self.text.as_bytes()[start..end].iter().rev().take_while(|byte| is_space(byte)).count();
            self.fields.last_mut().into_iter().for_each(|(field, _)| field.end -= spaces);
            return Ok(end);
        }
        let (mut at, first_line) = (start + 1, lines.number);
        let closing = loop {
            match memchr::memchr(b'"', &self.text.as_bytes()[at..]) {
                Some(ahead) if self.text.as_bytes().get(at + ahead + 1) == Some(&b'"') => at += ahead + 2,
                Some(ahead) => break at + ahead,
                None => {
                    at = self.text.len();
                    if !lines.append_to(&mut self.text)? {
                        bail!(Invalid, "line {first_line}: a quote is never closed");
                    }
                }
            }
        };
        let end = skip_spaces(&self.text, closing + 1);
        if end < self.end() && self.text.as_bytes()[end] != delimiter {
            let (found, wanted) =
                (self.text[end..].chars().next().unwrap_or_default(), char::from(delimiter));
            bail!(
                Invalid,
                "line {}: {found:?} follows a closing quote, where the delimiter {wanted:?} should",
                lines.number
            );
        }
        self.fields.push((start + 1..closing, true));
        Ok(end)
    }
}
