//! Rows to and from files and streams.
//!
//! `formats` has a file for each format, and their list. What formats share is in `read` and `write`.

pub(crate) mod compression;
mod dispatch;
mod formats;
mod name;
pub(crate) mod read;
mod settings;
pub(crate) mod write;

pub(crate) use name::Format;
pub(crate) use settings::FormatSettings;
