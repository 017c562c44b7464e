//! A JSON column as Parquet's Variant.
//!
//! The frequent paths of a part are *shredded*: each has a leaf of its commonest type. Whatever else a document has
//! lies in Variant's binary encoding, in the `value` leaf of the deepest shredded path above it.

mod assemble;
mod binary;
mod census;

mod shred;
mod shredding;

pub(super) use assemble::Assembler;
pub(crate) use census::Census;
pub(super) use shred::{Sparse, shred};
pub(crate) use shredding::Shredding;
pub(super) use shredding::{METADATA, Primitive, Typed};
