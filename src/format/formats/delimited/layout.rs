//! Finds the delimiter, the title and the header of CSV or TSV from its first rows.

use std::collections::BTreeSet;

use super::dialect::{Dialect, Family};
use super::records::Record;
use crate::error::{Result, bail};
use crate::format::name::Header;
use crate::format::read::Reader;
use crate::format::read::lines::Lines;
use crate::format::read::spelling::Topic;
use crate::types::{ColumnType, Value};

const SAMPLE_ROWS: usize = 30;
const SAMPLE_BYTES: usize = 1 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Layout {
    /// `None` for TSV.
    pub delimiter: Option<u8>,
    /// The line that the header is on. Whatever is above it is a title.
    pub header: Option<usize>,
}

/// The first rows that are not blank, as one delimiter cuts them.
struct Sample<'a> {
    reader: &'a Reader,
    dialect: Dialect<'a>,
    records: Vec<Record>,
}

impl<'a> Sample<'a> {
    fn take(reader: &'a Reader, lines: &mut Lines, delimiter: Option<u8>) -> Self {
        let (mut records, mut record) = (vec![], Record::default());
        lines.look_ahead(SAMPLE_BYTES, |lines| {
            while records.len() < SAMPLE_ROWS && record.read(lines, delimiter).unwrap_or(false) {
                records.extend((record.width() > 0).then(|| record.clone()));
            }
        });
        Self { reader, dialect: Dialect::of(reader, delimiter), records }
    }

    fn has_width(record: &Record, width: usize) -> bool {
        (record.width()..=record.fields().len()).contains(&width)
    }

    /// Whether `record` could be a row of `columns`.
    fn reads_as_row<'c>(
        &self,
        record: &Record,
        columns: impl ExactSizeIterator<Item = Option<&'c ColumnType>>,
    ) -> bool {
        let is_value = |(field, of): ((&str, bool), Option<&ColumnType>)| {
            let Some(of) = of else { return true };
            Topic::of(&of.kind).is_some_and(|topic| topic.readings(field.0) != [None, None])
                || self
                    .dialect
                    .value(field, &of.kind)
                    .is_ok_and(|value| of.value_of(&value.unwrap_or(Value::Null)).is_ok())
        };
        Self::has_width(record, columns.len()) && record.fields().zip(columns).all(is_value)
    }

    fn is_row(&self, record: &Record) -> bool {
        self.reads_as_row(record, self.reader.structure.iter().map(|(_, of)| Some(of)))
    }

    /// How many columns the record at `at` names, unless it cannot be the header.
    fn named_columns(&self, at: usize) -> Option<usize> {
        let (record, structure) = (&self.records[at], &self.reader.structure);
        let names = self.dialect.texts(record).ok()?;
        let positions = self.reader.positions(&Vec::from_iter(names.iter().map(AsRef::as_ref)));
        let known = positions.iter().flatten().collect::<BTreeSet<_>>().len();
        let is_likely = match self.dialect.header {
            Header::None => {
                self.dialect.detects_header && (known == record.width() || known == structure.len())
            }
            _ => at == 0 || 2 * known >= record.width().min(structure.len()),
        };
        // A spreadsheet pads a title with empty fields.
        let is_title = |above: &Record| {
            let columns = positions.iter().map(|at| at.map(|at| &structure[at].1));
            above.width() < record.width() && (above.width() == 1 || !self.reads_as_row(above, columns))
        };
        (known > 0 && is_likely && self.records[..at].iter().all(is_title)).then_some(known)
    }

    /// How many columns the likeliest header names, and its position.
    fn header(&self) -> Option<(usize, usize)> {
        (0..self.records.len())
            .rev()
            .filter_map(|at| Some((self.named_columns(at)?, at)))
            .max_by_key(|(known, _)| *known)
    }

    fn has_decimal_commas(&self) -> bool {
        let mut fields = self.records.iter().flat_map(|record| record.fields().zip(&self.reader.structure));
        fields.any(|((text, _), (_, of))| Topic::of(&of.kind) == Some(Topic::Number) && text.contains(','))
    }
}

/// Takes the line `sep=;`, which tells Excel the delimiter.
fn declared_delimiter(lines: &mut Lines) -> Result<Option<u8>> {
    let mut line = String::new();
    lines.look_ahead(1, |lines| lines.append_to(&mut line))?;
    match *line.trim_end_matches(['\r', '\n']).as_bytes() {
        [b's', b'e', b'p', b'=', delimiter] if delimiter != b'"' => {
            lines.append_to(&mut line).map(|_| Some(delimiter))
        }
        _ => Ok(None),
    }
}

impl Layout {
    /// With no structure yet, it finds only the delimiter.
    pub fn find(family: Family, reader: &Reader, lines: &mut Lines) -> Result<Self> {
        let (settings, is_csv) = (&reader.settings, family == Family::Csv);
        for _ in 0..if is_csv {
            settings.input_format_csv_skip_first_lines
        } else {
            settings.input_format_tsv_skip_first_lines
        } {
            if !lines.append_to(&mut String::new())? {
                break;
            }
        }
        let declared = if is_csv { declared_delimiter(lines)? } else { None };
        let delimiters = match settings.format_csv_delimiter.map(|stated| stated as u8).or(declared) {
            _ if !is_csv => vec![None],
            None => b",;\t|".map(Some).into(),
            stated => vec![stated],
        };
        let samples: Vec<_> =
            delimiters.into_iter().map(|delimiter| Sample::take(reader, lines, delimiter)).collect();
        let layout = |sample: &Sample, header: Option<usize>| Self {
            delimiter: sample.dialect.delimiter,
            header: header.and_then(|at| Some(sample.records.get(at)?.line)),
        };
        let headed = samples.iter().rev().filter_map(|sample| Some((sample, sample.header()?)));
        if let Some((sample, (_, at))) = headed.max_by_key(|(_, (known, _))| *known) {
            if sample.dialect.header == Header::None && sample.is_row(&sample.records[at]) {
                let is_exact =
                    |(name, _): (&str, bool)| reader.structure.iter().any(|(column, _)| column == name);
                if !sample.records[at].fields().all(is_exact) {
                    reader.warnings.add(format!("line {} was taken for a header", sample.records[at].line));
                }
            }
            return Ok(layout(sample, Some(at)));
        }
        let header = (samples[0].dialect.header != Header::None).then_some(0);
        let fits = |sample: &&Sample| match (sample.records.first(), reader.structure.len()) {
            (None, _) => false,
            (Some(first), 0) => {
                first.width() > 1
                    && sample.records.iter().all(|record| Sample::has_width(record, first.width()))
            }
            (Some(first), width) => {
                if header.is_some() {
                    Sample::has_width(first, width)
                } else {
                    sample.is_row(first)
                }
            }
        };
        let has_width = |sample: &&Sample| {
            sample.records.first().is_some_and(|first| Sample::has_width(first, reader.structure.len()))
        };
        if let [commas, semicolons, ..] = &samples[..]
            && [commas, semicolons]
                .iter()
                .all(|sample| fits(sample) && sample.records.iter().all(|record| sample.is_row(record)))
            && reader.structure.len() > 1
            && semicolons.has_decimal_commas()
        {
            bail!(Invalid, "its rows can be cut at commas or at semicolons: set format_csv_delimiter");
        }
        // Only a table's columns can show that text with a tab or a bar in it is no single field.
        let candidates = &samples[..samples.len().min(if reader.structure.is_empty() { 2 } else { 4 })];
        Ok(layout(
            candidates.iter().find(fits).or_else(|| candidates.iter().find(has_width)).unwrap_or(&samples[0]),
            header,
        ))
    }
}
