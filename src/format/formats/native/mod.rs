//! Native: ClickHouse's blocks, a column at a time.
//!
//! Before its data, a column has a prefix that says how each type in it is written.

mod read;
mod versions;
mod write;

use futures::FutureExt;

use super::binary::Source;
use super::descriptor::Descriptor;
use crate::format::read::blocks::in_background;

pub(super) const FORMAT: Descriptor = Descriptor {
    extensions: &["native"],
    read: Some(|reader, input| {
        in_background(move |emit| read::read(&reader, Source(input.open_by_name()?), emit))
    }),
    infer: Some(|_, input| read::structure(Source(input.open_by_name()?))),
    write: Some(|answer, _, settings, output| {
        write::write(answer, settings.output_format_native_write_json_as_string, output).boxed()
    }),
    can_project: true,
    ..Descriptor::named(&["Native"])
};
