//! TSV: values between tabs, with backslash escapes.

use super::delimited::{self, Family, Writer};
use super::descriptor::Descriptor;
use crate::format::read::lines::{Lines, read_lines};
use crate::format::write::rows::write_rows;

pub(super) const FORMAT: Descriptor = Descriptor {
    takes_header: true,
    extensions: &["tsv"],
    read: Some(|reader, input| {
        read_lines(reader, input, |reader, lines, emit| delimited::read(Family::Tsv, reader, lines, emit))
    }),
    infer: Some(|reader, input| delimited::structure(Family::Tsv, reader, Lines::open(input, reader)?)),
    write: Some(|answer, header, settings, output| {
        write_rows(Writer::new(Family::Tsv, header, &answer.structure, settings), answer, output)
    }),
    ends_at_blank_line: true,
    before_totals: Some("\n"),
    ..Descriptor::named(&["TSV", "TabSeparated"])
};
