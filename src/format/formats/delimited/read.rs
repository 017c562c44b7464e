//! Reads CSV and TSV, and infers their columns.

use std::borrow::Cow;

use super::dialect::{Dialect, Family};
use super::layout::Layout;
use super::records::Record;
use crate::error::{Error, Result};
use crate::format::name::Header;
use crate::format::read::blocks::Emit;
use crate::format::read::infer::Guess;
use crate::format::read::lines::Lines;
use crate::format::read::locale::LocaleDetector;
use crate::format::read::rows::Rows;
use crate::format::read::{Reader, Structure};
use crate::types::{ColumnType, Value};

/// How far a later value can be that tells how to read an ambiguous one.
const LOOK_AHEAD_BYTES: usize = 128 << 20;

/// Reads up to the first row. Gives each field's position in the structure.
fn read_header(
    reader: &Reader,
    dialect: &Dialect,
    lines: &mut Lines,
    line: Option<usize>,
) -> Result<Vec<Option<usize>>> {
    let (mut record, in_order) = (Record::default(), (0..reader.structure.len()).map(Some).collect());
    let Some(line) = line else { return Ok(in_order) };
    while record.read(lines, dialect.delimiter)? && record.line < line {
        if record.width() > 0 {
            reader
                .warnings
                .add(format!("line {} is above the header, and was skipped as a title", record.line));
        }
    }
    if dialect.header == Header::NamesAndTypes {
        dialect.next(&mut Record::default(), lines)?;
    }
    if !reader.settings.input_format_with_names_use_header {
        return Ok(in_order);
    }
    let names = dialect.texts(&record)?;
    let hinted = |error: Error| Error::new(error.kind(), format!("{error}{}", dialect.hint(&record)));
    // A column whose name is empty may still have values.
    let width = if record.fields().len() == reader.structure.len() { names.len() } else { record.width() };
    reader.match_names(&Vec::from_iter(names[..width].iter().map(AsRef::as_ref))).map_err(hinted)
}

pub(crate) fn read(family: Family, reader: &Reader, mut lines: Lines, emit: Emit) -> Result<()> {
    let Layout { delimiter, header } = Layout::find(family, reader, &mut lines)?;
    let (dialect, mut record) = (Dialect::of(reader, delimiter), Record::default());
    let positions = read_header(reader, &dialect, &mut lines, header)?;
    let columns: Vec<_> = positions.iter().map(|position| position.map(|at| &reader.structure[at])).collect();
    let mut rows = Rows::new(columns.iter().flatten().copied(), reader, emit);
    let mut locales = LocaleDetector::new(reader, delimiter == Some(b';'));
    while record.read(&mut lines, delimiter)? {
        if (record.width() == 0 || record.is_blank()) && !dialect.is_empty_row(&record, &columns) {
            if record.fields().len() > 1 {
                reader.warnings.add("rows with nothing but empty fields were skipped".into());
            }
            continue;
        }
        dialect.check_width(&record, columns.len())?;
        let wanted = record.fields().zip(&positions).filter_map(|(field, at)| Some((field, (*at)?)));
        for (position, (field, at)) in wanted.enumerate() {
            let look_ahead = |locales: &mut LocaleDetector| {
                let mut observe = |later: &Record| {
                    let fields =
                        later.fields().zip(&positions).filter_map(|((text, _), at)| Some((text, (*at)?)));
                    fields.fold(false, |is_settled, (text, column)| {
                        (locales.observe(column, text) && column == at) || is_settled
                    })
                };
                let mut later = record.clone();
                lines.look_ahead(LOOK_AHEAD_BYTES, |lines| {
                    while !observe(&later) && later.read(lines, delimiter).unwrap_or(false) {}
                });
            };
            let push = || match dialect.value(field, &reader.structure[at].1.kind)? {
                Some(Value::Text(text)) => {
                    rows.push(position, Some(&Value::Text(locales.respelled(at, text, look_ahead)?)))
                }
                value => rows.push(position, value.as_ref()),
            };
            push().map_err(|error| error.at(format_args!("line {}", record.line)))?;
        }
        rows.end_row(record.fields().map(|(text, _)| text.len()).sum())?;
    }
    rows.flush()
}

pub(crate) fn structure(family: Family, reader: &Reader, mut lines: Lines) -> Result<Structure> {
    let (dialect, mut first, mut record) = (
        Dialect::of(reader, Layout::find(family, reader, &mut lines)?.delimiter),
        Record::default(),
        Record::default(),
    );
    if !dialect.next(&mut first, &mut lines)? {
        return Ok(vec![]);
    }
    let names: Vec<String> = dialect.texts(&first)?.into_iter().map(Cow::into_owned).collect();
    if dialect.header == Header::NamesAndTypes && dialect.next(&mut record, &mut lines)? {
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
        if !dialect.next(&mut record, &mut lines)? {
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
