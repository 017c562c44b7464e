//! Reading: from a `TableProvider`'s filters to batches.

mod dynamic;
mod exec;
mod final_exec;
mod layers;
mod merged;
mod plan;
mod rows;
mod snapshot;
mod source;
mod task;

pub(super) use merged::read_merged;
pub(crate) use rows::{OpenPart, matching};
pub(super) use snapshot::PartsSnapshot;
pub(super) use source::{block_columns, virtual_fields};
