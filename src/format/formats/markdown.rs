//! Markdown: a table whose cells are spelled as in TSV.

use super::descriptor::Descriptor;
use crate::format::read::Structure;
use crate::format::write::rows::{RowWriter, write_rows};
use crate::syntax::quote;
use crate::types::{Kind, Speller, Style};

pub(super) const FORMAT: Descriptor = Descriptor {
    extensions: &["md"],
    write: Some(|answer, _, settings, output| {
        let (structure, null) = (answer.structure.clone(), &settings.format_tsv_null_representation);
        write_rows(Writer { structure, null }, answer, output)
    }),
    ..Descriptor::named(&["Markdown", "MD"])
};

struct Writer<'a> {
    structure: Structure,
    null: &'a str,
}

fn put_line<T>(cells: &[T], out: &mut Vec<u8>, put: impl Fn(&T, &mut Vec<u8>)) {
    for cell in cells {
        out.extend(b"| ");
        put(cell, out);
        out.push(b' ');
    }
    out.extend(b"|\n");
}

impl RowWriter for Writer<'_> {
    fn start(&mut self, out: &mut Vec<u8>) {
        put_line(&self.structure, out, |(name, _), out| quote::escape(name.as_bytes(), b'\'', out));
        for (_, of) in &self.structure {
            let is_right = (of.kind.is_numeric() && of.kind != Kind::Bool)
                || of.kind.is_time()
                || of.kind.is_time_of_day();
            out.extend(if is_right { b"|-:" } else { b"|:-" });
        }
        out.extend(b"|\n");
    }

    fn row(&mut self, columns: &[Speller], row: usize, _: usize, out: &mut Vec<u8>) {
        put_line(columns, out, |column, out| match column.typed(row) {
            (column, row) if column.is_null(row) => out.extend(self.null.as_bytes()),
            (column, row) if column.kind.is_composite() => column.spell(row, Style::Plain, out),
            (column, row) => {
                let mut text = vec![];
                column.spell(row, Style::Plain, &mut text);
                quote::escape(&text, b'\'', out);
            }
        });
    }
}
