//! Reading: from a `TableProvider`'s filters to batches.

mod borders;
mod candidates;
mod choice;
mod dynamic;
mod exec;
mod final_exec;
mod key_ranges;
mod merged;
#[cfg(feature = "vector")]
mod nearest;
mod plan;
mod rows;
#[cfg(feature = "distributed")]
pub(crate) mod share;
mod snapshot;
mod source;
pub(crate) mod spread;
mod task;
mod top;

pub(super) use merged::read_merged;
#[cfg(feature = "vector")]
pub(crate) use nearest::{FindNearest, Nearest};
pub(crate) use rows::{OpenPart, matching};
pub(crate) use snapshot::{PartsSnapshot, without_prewhere};
pub(crate) use source::filter_schema;
pub(super) use source::{block_columns, virtual_fields};
pub(crate) use top::top_first;
