//! What the readers of formats share.

pub(super) mod blocks;
mod bytes;
mod encoding;
pub(super) mod files;
pub(super) mod infer;
pub(super) mod input;
pub(super) mod lines;
pub(super) mod locale;
mod names;
pub(super) mod reader;
pub(super) mod rows;
pub(super) mod spelling;
pub(super) mod typed;

pub(crate) use files::{InputFile, find_files};
pub(crate) use reader::{Reader, Structure, Warnings, parse_structure};
