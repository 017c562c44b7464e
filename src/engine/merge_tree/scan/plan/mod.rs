//! Decides which granules a scan reads, and makes a node of the plan that reads them.

mod choice;
mod dynamic;
mod estimate;
mod exec;
mod key_order;
#[cfg(feature = "vector")]
mod nearest;
mod partition;
mod pruning;
mod scan;
mod snapshot;
mod subcolumns;
mod top;
mod top_first;
mod unique_key;

#[cfg(feature = "distributed")]
pub(crate) use dynamic::DynamicFilters;
pub(crate) use exec::{GRANULES_SCANNED, MergeTreeExec, estimate_of, row_counts, with_join_keys};
pub(crate) use pruning::{Pruned, Pruners, Pruning};
pub(crate) use scan::Scan;
pub(crate) use snapshot::{PartsSnapshot, Prepared, without_prewhere};
pub(crate) use subcolumns::with_subcolumns;
#[cfg(feature = "distributed")]
pub(crate) use top::Top;
pub(crate) use top_first::top_first;
