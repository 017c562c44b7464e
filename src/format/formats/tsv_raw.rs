//! TSVRaw: values between tabs, with no escapes.

use super::descriptor::Descriptor;
use crate::format::write::rows::{RowWriter, separated, write_rows};
use crate::types::{Speller, Style};

pub(super) const FORMAT: Descriptor = Descriptor {
    write: Some(|answer, _, settings, output| {
        write_rows(Writer { null: &settings.format_tsv_null_representation }, answer, output)
    }),
    before_totals: Some("\n"),
    ..Descriptor::named(&["TSVRaw", "TabSeparatedRaw", "Raw"])
};

struct Writer<'a> {
    null: &'a str,
}

impl RowWriter for Writer<'_> {
    fn row(&mut self, columns: &[Speller], row: usize, _: usize, out: &mut Vec<u8>) {
        separated(columns, b'\t', out, |column, out| match column.is_null(row) {
            true => out.extend(self.null.as_bytes()),
            false => column.spell(row, Style::Plain, out),
        });
        out.push(b'\n');
    }
}
