//! The formats that are written a row at a time.

use super::{Answer, Output};
use crate::error::Result;
use crate::format::read::Structure;
use crate::format::{Format, FormatSettings, Header};
use crate::syntax::quote;
use crate::types::{Speller, Style, json_string};

struct Writer<'a> {
    format: Format,
    settings: &'a FormatSettings,
    structure: Structure,
    rows: usize,
    text: Vec<u8>,
    value: Vec<u8>,
}

pub(super) async fn write(
    mut answer: Answer,
    format: Format,
    settings: &FormatSettings,
    output: Output<'_>,
) -> Result<()> {
    let mut writer = Writer {
        format,
        settings,
        structure: answer.structure.clone(),
        rows: 0,
        text: vec![],
        value: vec![],
    };
    // The header waits for the first batch, so that a query that fails at once prints nothing.
    writer.header();
    while let Some((rows, columns)) = answer.next_spelled().await? {
        (0..rows).for_each(|row| writer.row(&columns, row));
        output.write_all(&writer.text)?;
        writer.text.clear();
    }
    if format == Format::Values && writer.rows > 0 {
        writer.text.push(b'\n');
    }
    Ok(output.write_all(&writer.text)?)
}

impl Writer<'_> {
    fn separator(&self) -> u8 {
        match self.format {
            Format::Csv(_) => self.settings.format_csv_delimiter.unwrap_or(',') as u8,
            Format::Tsv(_) | Format::TsvRaw => b'\t',
            Format::Vertical => b'\n',
            _ => b',',
        }
    }

    fn header(&mut self) {
        let (Format::Csv(header) | Format::Tsv(header)) = self.format else { return };
        let (names, types): (Vec<_>, Vec<_>) =
            self.structure.iter().map(|(name, of)| (name.clone(), of.to_string())).unzip();
        for (_, words) in [(Header::Names, names), (Header::NamesAndTypes, types)]
            .into_iter()
            .filter(|(from, _)| header >= *from)
        {
            for (position, word) in words.into_iter().enumerate() {
                self.text.extend((position > 0).then(|| self.separator()));
                self.value = word.into_bytes();
                self.protect_value();
            }
            self.text.push(b'\n');
        }
    }

    /// Appends `value`, quoted for CSV or escaped for TSV.
    fn protect_value(&mut self) {
        if let Format::Tsv(_) = self.format {
            return quote::escape(&self.value, b'\'', &mut self.text);
        }
        self.text.push(b'"');
        for &byte in &self.value {
            self.text.extend(std::iter::repeat_n(byte, 1 + usize::from(byte == b'"')));
        }
        self.text.push(b'"');
    }

    fn row(&mut self, columns: &[Speller], row: usize) {
        self.rows += 1;
        let (start, end) = match self.format {
            Format::JsonEachRow => ("{", "}\n"),
            Format::Values => (if self.rows == 1 { "(" } else { ",(" }, ")"),
            Format::Vertical => (if self.rows == 1 { "" } else { "\n" }, "\n"),
            _ => ("", "\n"),
        };
        self.text.extend(start.bytes());
        if self.format == Format::Vertical {
            let title = format!("Row {}:", self.rows);
            self.text.extend(format!("{title}\n{}\n", "─".repeat(title.len())).bytes());
        }
        for (position, column) in columns.iter().enumerate() {
            self.text.extend((position > 0).then(|| self.separator()));
            self.field(position, column, row);
        }
        self.text.extend(end.bytes());
    }

    fn field(&mut self, position: usize, column: &Speller, row: usize) {
        let name = &self.structure[position].0;
        match self.format {
            Format::JsonEachRow => {
                json_string(name.as_bytes(), &mut self.text);
                self.text.push(b':');
                column.spell(row, Style::Json, &mut self.text);
            }
            Format::Values => column.spell(row, Style::Literal, &mut self.text),
            Format::Vertical => {
                let width =
                    1 + self.structure.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
                self.text.extend(format!("{:width$} ", format!("{name}:")).bytes());
                column.spell(row, Style::Plain, &mut self.text);
            }
            Format::Csv(_) if column.is_null(row) => {
                self.text.extend(self.settings.format_csv_null_representation.bytes())
            }
            _ if column.is_null(row) => {
                self.text.extend(self.settings.format_tsv_null_representation.bytes())
            }
            Format::TsvRaw => column.spell(row, Style::Plain, &mut self.text),
            format
                if column.kind.is_number()
                    || (column.kind.is_composite() && matches!(format, Format::Tsv(_))) =>
            {
                column.spell(row, Style::Plain, &mut self.text);
            }
            _ => {
                self.value.clear();
                column.spell(row, Style::Plain, &mut self.value);
                self.protect_value();
            }
        }
    }
}
