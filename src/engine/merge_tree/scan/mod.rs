//! Reading: from a `TableProvider`'s filters to batches.

mod dynamic;
mod exec;
mod filter;
mod merged;
mod plan;
mod snapshot;
mod source;
mod task;

pub(super) use merged::read_merged;
pub(super) use snapshot::PartsSnapshot;
pub(super) use source::{block_columns, virtual_fields};
