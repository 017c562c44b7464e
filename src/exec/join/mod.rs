//! What we add to DataFusion's hash joins: an order for them, and their keys as filters for the scans below.

mod estimate;
mod graph;
mod keys;
mod lineage;
mod order;
mod search;

pub(crate) use estimate::Estimate;
pub(crate) use keys::{JoinKeys, passing_keys};
pub(crate) use order::ordered;
