//! Writing: the objects of one insert, merge or mutation, from their first byte to their commit.

mod blocks;
mod files;
mod index_writer;
mod key_writer;
mod lifecycle;
mod mask;
mod part_writer;
mod reviser;
mod sizes;
mod superseded;
mod upsert;

pub(crate) use blocks::insert_blocks;
pub(crate) use index_writer::IndexWriter;
pub(crate) use lifecycle::{Claim, Write};
pub(crate) use part_writer::PartWriter;
pub(crate) use reviser::{Origin, Reviser};
pub(crate) use sizes::WriteSizes;
