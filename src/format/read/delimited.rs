//! CSV and TSV.

use std::borrow::Cow;
use std::collections::HashSet;

use super::infer::Guess;
use super::lines::Lines;
use super::records::Record;
use super::rows::Rows;
use super::{Emit, Reader, Structure};
use crate::error::{Error, Result, error};
use crate::format::{Format, Header};
use crate::syntax::quote;
use crate::types::{ColumnType, Kind, Value};

struct Dialect<'a> {
    /// `None` for TSV.
    delimiter: Option<u8>,
    null: &'a str,
    header: Header,
    detects_header: bool,
}

impl<'a> Dialect<'a> {
    fn of(reader: &'a Reader) -> Self {
        let settings = &reader.settings;
        match reader.format {
            Format::Csv(header) => Self {
                delimiter: Some(settings.format_csv_delimiter as u8),
                null: &settings.format_csv_null_representation,
                detects_header: settings.input_format_csv_detect_header,
                header,
            },
            other => Self {
                delimiter: None,
                null: &settings.format_tsv_null_representation,
                detects_header: settings.input_format_tsv_detect_header,
                header: if let Format::Tsv(header) = other { header } else { Header::None },
            },
        }
    }

    fn text<'t>(&self, (field, is_quoted): (&'t str, bool)) -> Result<Cow<'t, str>> {
        match self.delimiter {
            None => quote::unescape(field, None),
            Some(_) if is_quoted && field.contains('"') => Ok(field.replace("\"\"", "\"").into()),
            Some(_) => Ok(field.into()),
        }
    }

    fn texts<'t>(&self, record: &'t Record) -> Result<Vec<Cow<'t, str>>> {
        record.fields().map(|field| self.text(field)).collect()
    }

    /// `None` if the field is left out.
    fn value<'t>(&self, field: (&'t str, bool), kind: &Kind) -> Result<Option<Value<'t>>> {
        Ok(Some(match field {
            (text, false) if text == self.null => Value::Null,
            ("", is_quoted) if !kind.is_text() || (self.delimiter.is_some() && !is_quoted) => {
                return Ok(None);
            }
            // The literals inside have escapes of their own.
            (text, _) if kind.is_composite() && self.delimiter.is_none() => Value::Text(text.into()),
            _ => Value::Text(self.text(field)?),
        }))
    }

    /// Skips blank lines, which are rows only where there is one column.
    fn next(&self, record: &mut Record, lines: &mut Lines, width: usize) -> Result<bool> {
        while record.read(lines, self.delimiter)? {
            if width == 1 || !record.is_blank() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Where the whole of a row has come out as one field, a guess at why.
    fn hint(&self, record: &Record) -> String {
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

    fn check_width(&self, record: &Record, width: usize) -> Result<()> {
        let found = record.fields().len();
        if found == width {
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

pub(super) fn read(reader: &Reader, mut lines: Lines, emit: Emit) -> Result<()> {
    let (dialect, mut record) = (Dialect::of(reader), Record::default());
    let mut positions: Vec<_> = (0..reader.structure.len()).map(Some).collect();
    let mut has_row = dialect.next(
        &mut record,
        &mut lines,
        if dialect.header == Header::None { positions.len() } else { 0 },
    )?;
    let names = dialect.texts(&record)?;
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    let has_names =
        dialect.header != Header::None || (dialect.detects_header && looks_like_header(&names, reader));
    if has_row && has_names {
        if reader.settings.input_format_with_names_use_header {
            let hinted = |error: Error| Error::new(error.kind(), format!("{error}{}", dialect.hint(&record)));
            positions = reader.match_names(&names).map_err(hinted)?;
        }
        if dialect.header == Header::NamesAndTypes {
            dialect.next(&mut record, &mut lines, 0)?;
        }
        has_row = dialect.next(&mut record, &mut lines, positions.len())?;
    }

    let columns: Vec<_> = positions.iter().map(|position| position.map(|at| &reader.structure[at])).collect();
    let mut rows = Rows::new(columns.iter().flatten().copied(), reader.block_rows, emit);
    while has_row {
        dialect.check_width(&record, columns.len())?;
        // Spreadsheets save an empty row so, but it may as well be a row of gaps.
        if columns.len() > 1 && record.fields().all(|field| field == ("", false)) {
            reader.warnings.add(format!(
                "line {} has only empty fields, and was read as a row of defaults",
                record.line
            ));
        }
        let wanted =
            record.fields().zip(&columns).filter_map(|(field, column)| Some((field, &column.as_ref()?.1)));
        for (position, (field, of)) in wanted.enumerate() {
            let pushed = dialect.value(field, &of.kind).and_then(|value| rows.push(position, value.as_ref()));
            pushed.map_err(|error| error.at(format_args!("line {}", record.line)))?;
        }
        rows.end_row(record.fields().map(|(text, _)| text.len()).sum())?;
        has_row = dialect.next(&mut record, &mut lines, columns.len())?;
    }
    rows.flush()
}

/// Whether a first row holds every column's name, or nothing but columns' names.
fn looks_like_header(names: &[&str], reader: &Reader) -> bool {
    let known = names.iter().filter_map(|name| reader.position(name)).collect::<HashSet<_>>().len();
    known > 0 && (known == names.len() || known == reader.structure.len())
}

pub(super) fn structure(reader: &Reader, mut lines: Lines) -> Result<Structure> {
    let (dialect, mut first, mut record) = (Dialect::of(reader), Record::default(), Record::default());
    if !dialect.next(&mut first, &mut lines, 0)? {
        return Ok(vec![]);
    }
    let names: Vec<String> = dialect.texts(&first)?.into_iter().map(Cow::into_owned).collect();
    if dialect.header == Header::NamesAndTypes && dialect.next(&mut record, &mut lines, 0)? {
        dialect.check_width(&record, names.len())?;
        let types =
            dialect.texts(&record)?.iter().map(|name| name.parse()).collect::<Result<Vec<ColumnType>>>()?;
        return Ok(names.into_iter().zip(types).collect());
    }
    let guess = |record: &Record| -> Vec<Guess> {
        let guess = |(text, is_quoted): (&str, bool)| match (text, is_quoted) {
            (text, false) if text.is_empty() || text == dialect.null => Guess::Unknown,
            _ => Guess::of_field(text, is_quoted),
        };
        record.fields().map(guess).collect()
    };
    let widen =
        |all: Vec<Guess>, row: Vec<Guess>| all.into_iter().zip(row).map(|(a, b)| a.widen(b)).collect();
    let mut guesses = vec![Guess::Unknown; names.len()];
    for _ in 0..reader.settings.input_format_max_rows_to_read_for_schema_inference {
        if !dialect.next(&mut record, &mut lines, 0)? {
            break;
        }
        dialect.check_width(&record, names.len())?;
        guesses = widen(guesses, guess(&record));
    }
    let is_header = guess(&first).iter().all(|guess| *guess == Guess::String)
        && guesses.iter().any(|guess| !matches!(guess, Guess::String | Guess::Unknown));
    if dialect.header == Header::None && !(dialect.detects_header && is_header) {
        let guesses: Vec<Guess> = widen(guesses, guess(&first));
        return Ok(guesses
            .iter()
            .zip(1..)
            .map(|(guess, number)| (format!("c{number}"), guess.column_type()))
            .collect());
    }
    Ok(names.into_iter().zip(guesses.iter().map(Guess::column_type)).collect())
}
