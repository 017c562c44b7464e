//! What the fields of CSV or TSV mean.

use std::borrow::Cow;

use super::records::Record;
use crate::error::{Result, error};
use crate::format::name::Header;
use crate::format::read::Reader;
use crate::format::read::lines::Lines;
use crate::syntax::quote;
use crate::types::{ColumnType, Kind, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Csv,
    Tsv,
}

pub(super) struct Dialect<'a> {
    /// `None` for TSV.
    pub delimiter: Option<u8>,
    pub null: &'a str,
    pub header: Header,
    pub detects_header: bool,
}

impl<'a> Dialect<'a> {
    pub fn of(reader: &'a Reader, delimiter: Option<u8>) -> Self {
        let settings = &reader.settings;
        let (null, detects_header) = match delimiter {
            Some(_) => (&settings.format_csv_null_representation, settings.input_format_csv_detect_header),
            None => (&settings.format_tsv_null_representation, settings.input_format_tsv_detect_header),
        };
        Self { delimiter, null, header: reader.format.header, detects_header }
    }

    fn text<'t>(&self, (field, is_quoted): (&'t str, bool)) -> Result<Cow<'t, str>> {
        match self.delimiter {
            None => quote::unescape(field, None),
            Some(_) if is_quoted && field.contains('"') => Ok(field.replace("\"\"", "\"").into()),
            Some(_) => Ok(field.into()),
        }
    }

    pub fn texts<'t>(&self, record: &'t Record) -> Result<Vec<Cow<'t, str>>> {
        record.fields().map(|field| self.text(field)).collect()
    }

    /// `None` if the field is left out.
    pub fn value<'t>(&self, field: (&'t str, bool), kind: &Kind) -> Result<Option<Value<'t>>> {
        Ok(Some(match field {
            (text, false) if text == self.null => Value::Null,
            ("", is_quoted) if !kind.is_text() || (self.delimiter.is_some() && !is_quoted) => {
                return Ok(None);
            }
            // The literals inside have escapes of their own.
            (text, _) if kind.is_composite() && self.delimiter.is_none() => Value::Text(text.into()),
            (text, _) if *kind == Kind::Bytes && self.delimiter.is_none() => {
                Value::of_bytes(quote::unescape_bytes(text.as_bytes(), None))
            }
            _ => Value::Text(self.text(field)?),
        }))
    }

    /// Skips the rows that have nothing in them.
    pub fn next(&self, record: &mut Record, lines: &mut Lines) -> Result<bool> {
        while record.read(lines, self.delimiter)? {
            if record.width() > 0 && !record.is_blank() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a record with nothing in it is how a row of these columns would be written.
    pub fn is_empty_row(&self, record: &Record, columns: &[Option<&(String, ColumnType)>]) -> bool {
        let mut types = columns.iter().flatten().map(|(_, of)| of);
        record.fields().len() == columns.len()
            && match self.delimiter {
                None => types.all(|of| of.kind.is_text()),
                Some(_) => columns.len() == 1 && types.all(|of| of.nullable || of.kind.is_text()),
            }
    }

    /// Where the whole of a row has come out as one field, a guess at why.
    pub fn hint(&self, record: &Record) -> String {
        let text: String = record.fields().map(|(text, _)| text).collect();
        match [';', '\t', '|', ',']
            .into_iter()
            .find(|other| record.fields().len() == 1 && text.contains(*other))
        {
            Some(other) => format!(
                "; if {other:?} is its delimiter, read it as CSV with format_csv_delimiter set to that"
            ),
            None => String::new(),
        }
    }

    pub fn check_width(&self, record: &Record, width: usize) -> Result<()> {
        let found = record.fields().len();
        if (record.width()..=found).contains(&width) {
            Ok(())
        } else {
            Err(error!(
                Invalid,
                "line {}: expected {width} fields, found {found}{}",
                record.line,
                self.hint(record)
            ))
        }
    }
}
