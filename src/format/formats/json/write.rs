//! Writes the JSON formats.

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::error::Result;
use crate::format::name::Header;
use crate::format::read::Structure;
use crate::format::write::answer::{Answer, Output};
use crate::format::write::rows::{RowWriter, separated, write_rows};
use crate::types::{Speller, Style, json_string};

/// A line for each row.
pub(super) struct RowsWriter {
    is_compact: bool,
    header: Header,
    /// Of each column, in quotes.
    names: Vec<Vec<u8>>,
    types: Vec<Vec<u8>>,
}

fn quoted(text: &str) -> Vec<u8> {
    let mut quoted = vec![];
    json_string(text.as_bytes(), &mut quoted);
    quoted
}

fn put_array<T>(items: &[T], out: &mut Vec<u8>, mut put: impl FnMut(&T, &mut Vec<u8>)) {
    out.push(b'[');
    separated(items.iter().enumerate(), b',', out, |(at, item), out| {
        out.extend((at > 0).then_some(b' '));
        put(item, out);
    });
    out.push(b']');
}

impl RowsWriter {
    pub fn new(is_compact: bool, header: Header, structure: &Structure) -> Self {
        let (names, types) =
            structure.iter().map(|(name, of)| (quoted(name), quoted(&of.to_string()))).unzip();
        Self { is_compact, header, names, types }
    }

    fn put_row(&self, columns: &[Speller], row: usize, out: &mut Vec<u8>) {
        if self.is_compact {
            return put_array(columns, out, |column, out| column.spell(row, Style::Json, out));
        }
        out.push(b'{');
        separated(self.names.iter().zip(columns), b',', out, |(name, column), out| {
            out.extend(name);
            out.push(b':');
            column.spell(row, Style::Json, out);
        });
        out.push(b'}');
    }
}

impl RowWriter for RowsWriter {
    fn start(&mut self, out: &mut Vec<u8>) {
        for (words, least) in [(&self.names, Header::Names), (&self.types, Header::NamesAndTypes)] {
            if self.header >= least {
                put_array(words, out, |word, out| out.extend(word));
                out.push(b'\n');
            }
        }
    }

    fn row(&mut self, columns: &[Speller], row: usize, _: usize, out: &mut Vec<u8>) {
        self.put_row(columns, row, out);
        out.push(b'\n');
    }
}

struct DocumentWriter {
    rows: RowsWriter,
    totals: Option<Vec<Speller>>,
}

pub(super) fn write_document(
    is_compact: bool,
    answer: Answer,
    totals: Option<Answer>,
    output: Output<'_>,
) -> BoxFuture<'_, Result<()>> {
    let write = async move {
        let rows = RowsWriter::new(is_compact, Header::None, &answer.structure);
        let mut writer = DocumentWriter { rows, totals: None };
        if let Some(mut totals) = totals {
            while let Some((rows, columns)) = totals.next_spelled().await? {
                writer.totals = (rows > 0).then_some(columns).or(writer.totals);
            }
        }
        write_rows(writer, answer, output).await
    };
    write.boxed()
}

impl DocumentWriter {
    /// As in ClickHouse, a document is UTF-8 whatever bytes its strings have.
    fn put_row(&self, columns: &[Speller], row: usize, out: &mut Vec<u8>) {
        let start = out.len();
        self.rows.put_row(columns, row, out);
        if str::from_utf8(&out[start..]).is_err() {
            let bytes = out.split_off(start);
            out.extend(String::from_utf8_lossy(&bytes).as_bytes());
        }
    }
}

impl RowWriter for DocumentWriter {
    fn start(&mut self, out: &mut Vec<u8>) {
        out.extend(b"{\n\t\"meta\":\n\t[");
        separated(self.rows.names.iter().zip(&self.rows.types), b',', out, |(name, of), out| {
            out.extend(
                [&b"\n\t\t{\n\t\t\t\"name\": "[..], name, b",\n\t\t\t\"type\": ", of, b"\n\t\t}"].concat(),
            )
        });
        out.extend(b"\n\t],\n\n\t\"data\":\n\t[\n");
    }

    fn row(&mut self, columns: &[Speller], row: usize, number: usize, out: &mut Vec<u8>) {
        out.extend(if number > 1 { &b",\n\t\t"[..] } else { b"\t\t" });
        self.put_row(columns, row, out);
    }

    fn end(&mut self, rows: usize, out: &mut Vec<u8>) {
        out.extend(b"\n\t],\n\n");
        if let Some(totals) = &self.totals {
            out.extend(b"\t\"totals\": ");
            self.put_row(totals, 0, out);
            out.extend(b",\n\n");
        }
        out.extend(format!("\t\"rows\": {rows}\n}}\n").as_bytes());
    }
}
