//! Writes CSV and TSV.

use super::dialect::Family;
use crate::format::name::Header;
use crate::format::read::Structure;
use crate::format::settings::FormatSettings;
use crate::format::write::rows::{RowWriter, separated};
use crate::syntax::quote;
use crate::types::{Speller, Style};

pub(crate) struct Writer<'a> {
    family: Family,
    delimiter: u8,
    null: &'a str,
    /// The rows before the data.
    header: Vec<Vec<String>>,
    /// A value's text, before it is quoted or escaped.
    value: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub(in crate::format) fn new(
        family: Family,
        header: Header,
        structure: &Structure,
        settings: &'a FormatSettings,
    ) -> Self {
        let (delimiter, null) = match family {
            Family::Csv => {
                (settings.format_csv_delimiter.unwrap_or(',') as u8, &settings.format_csv_null_representation)
            }
            Family::Tsv => (b'\t', &settings.format_tsv_null_representation),
        };
        let (names, types) = structure.iter().map(|(name, of)| (name.clone(), of.to_string())).unzip();
        let header = match header {
            Header::None => vec![],
            Header::Names => vec![names],
            Header::NamesAndTypes => vec![names, types],
        };
        Self { family, delimiter, null, header, value: vec![] }
    }
}

/// Appends `value`, quoted for CSV or escaped for TSV.
fn protect(family: Family, value: &[u8], out: &mut Vec<u8>) {
    if family == Family::Tsv {
        return quote::escape(value, b'\'', out);
    }
    out.push(b'"');
    for &byte in value {
        out.extend(std::iter::repeat_n(byte, 1 + usize::from(byte == b'"')));
    }
    out.push(b'"');
}

impl RowWriter for Writer<'_> {
    fn start(&mut self, out: &mut Vec<u8>) {
        for words in &self.header {
            separated(words, self.delimiter, out, |word, out| protect(self.family, word.as_bytes(), out));
            out.push(b'\n');
        }
    }

    fn row(&mut self, columns: &[Speller], row: usize, _: usize, out: &mut Vec<u8>) {
        separated(columns, self.delimiter, out, |column, out| {
            let (column, row) = column.typed(row);
            if column.is_null(row) {
                out.extend(self.null.as_bytes());
            } else if column.kind.is_numeric() || (column.kind.is_composite() && self.family == Family::Tsv) {
                column.spell(row, Style::Plain, out);
            } else {
                self.value.clear();
                column.spell(row, Style::Plain, &mut self.value);
                protect(self.family, &self.value, out);
            }
        });
        out.push(b'\n');
    }
}
