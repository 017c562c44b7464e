//! The JSON formats. A row is an object, or in the compact ones an array. Rows follow each other, or are the `data` of one
//! document whose `meta` names the columns.

mod input;
mod read;
mod value;
mod write;

use super::descriptor::Descriptor;
use crate::format::name::Header;
use crate::format::read::lines::{Lines, read_lines};
use crate::format::write::rows::write_rows;
use crate::types::Kind;
use input::Layout;
use write::{RowsWriter, write_document};

pub(super) const EACH_ROW: Descriptor = Descriptor {
    extensions: &["jsonl", "ndjson", "json"],
    read: Some(|reader, input| {
        read_lines(reader, input, |reader, lines, emit| read::read(Layout::Objects, reader, lines, emit))
    }),
    infer: Some(|reader, input| read::structure(Layout::Objects, reader, Lines::open(input, reader)?)),
    write: Some(|answer, _, _, output| {
        write_rows(RowsWriter::new(false, Header::None, &answer.structure), answer, output)
    }),
    ..Descriptor::named(&["JSONEachRow", "JSONLines", "NDJSON"])
};

pub(super) const COMPACT_EACH_ROW: Descriptor = Descriptor {
    takes_header: true,
    read: Some(|reader, input| {
        read_lines(reader, input, |reader, lines, emit| read::read(Layout::Arrays, reader, lines, emit))
    }),
    infer: Some(|reader, input| read::structure(Layout::Arrays, reader, Lines::open(input, reader)?)),
    write: Some(|answer, header, _, output| {
        write_rows(RowsWriter::new(true, header, &answer.structure), answer, output)
    }),
    ..Descriptor::named(&["JSONCompactEachRow"])
};

pub(super) const DOCUMENT: Descriptor = Descriptor {
    read: Some(|reader, input| {
        read_lines(reader, input, |reader, lines, emit| read::read(Layout::Document, reader, lines, emit))
    }),
    infer: Some(|reader, input| read::structure(Layout::Document, reader, Lines::open(input, reader)?)),
    write: Some(|answer, _, _, output| write_document(false, answer, None, output)),
    write_with_totals: Some(|answer, totals, output| write_document(false, answer, Some(totals), output)),
    ..Descriptor::named(&["JSON"])
};

pub(super) const COMPACT: Descriptor = Descriptor {
    names: &["JSONCompact"],
    write: Some(|answer, _, _, output| write_document(true, answer, None, output)),
    write_with_totals: Some(|answer, totals, output| write_document(true, answer, Some(totals), output)),
    ..DOCUMENT
};

/// The text of each object is the one value of a row.
pub(super) const AS_STRING: Descriptor = Descriptor {
    read: Some(|reader, input| read_lines(reader, input, read::read_as_strings)),
    infer: Some(|_, _| Ok(vec![("json".into(), Kind::String.into())])),
    ..Descriptor::named(&["JSONAsString"])
};
