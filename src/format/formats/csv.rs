//! CSV: values between commas or another delimiter, with text in double quotes.

use super::delimited::{self, Family, Writer};
use super::descriptor::Descriptor;
use crate::format::read::lines::{Lines, read_lines};
use crate::format::write::rows::write_rows;

pub(super) const FORMAT: Descriptor = Descriptor {
    takes_header: true,
    extensions: &["csv"],
    read: Some(|reader, input| {
        read_lines(reader, input, |reader, lines, emit| delimited::read(Family::Csv, reader, lines, emit))
    }),
    infer: Some(|reader, input| delimited::structure(Family::Csv, reader, Lines::open(input, reader)?)),
    write: Some(|answer, header, settings, output| {
        write_rows(Writer::new(Family::Csv, header, &answer.structure, settings), answer, output)
    }),
    ends_at_blank_line: true,
    before_totals: Some("\n"),
    ..Descriptor::named(&["CSV"])
};
