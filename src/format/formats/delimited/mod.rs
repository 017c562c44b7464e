//! What CSV and TSV share.

mod dialect;
mod layout;
mod read;
mod records;
mod write;

pub(super) use dialect::Family;
pub(super) use read::{read, structure};
pub(super) use write::Writer;
