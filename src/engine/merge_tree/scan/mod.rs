//! Reading: from a `TableProvider`'s filters to batches.

mod dispatch;
mod r#final;
mod plan;
mod read;
mod rows;
#[cfg(feature = "distributed")]
pub(crate) mod share;

pub(crate) use plan::{
    PartsSnapshot, estimate_of, row_counts, top_first, with_join_keys, with_subcolumns, without_prewhere,
};
pub(super) use read::read_merged;
pub(crate) use rows::{OpenPart, matching};
