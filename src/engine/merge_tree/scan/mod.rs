//! Reading: from a `TableProvider`'s filters to batches.

mod dynamic;
mod exec;
mod filter;
mod merged;
mod plan;
mod sink;
mod source;
mod task;
mod view;

pub(super) use merged::read_merged;
pub(super) use source::block_columns;
pub(crate) use view::View;
