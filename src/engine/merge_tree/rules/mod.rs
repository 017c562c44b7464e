//! Rules that use a MergeTree's projections and vector indexes, for what its provider is not shown of a query.

mod aggregate_projection;
#[cfg(feature = "vector")]
mod nearest;
mod source;

pub(crate) use aggregate_projection::UseProjections;
#[cfg(feature = "vector")]
pub(crate) use nearest::FindNearest;
