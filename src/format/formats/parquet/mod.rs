//! Parquet files from and for other programs.

mod int96;
mod leaves;
mod read;
mod strings;
mod write;

use futures::FutureExt;

use super::descriptor::Descriptor;

pub(super) const FORMAT: Descriptor = Descriptor {
    extensions: &["parquet"],
    read: Some(read::read),
    infer: Some(read::structure),
    write: Some(|answer, _, settings, output| write::write(answer, settings, output).boxed()),
    can_project: true,
    ..Descriptor::named(&["Parquet"])
};
