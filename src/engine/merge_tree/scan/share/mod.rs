//! One worker's share of a scan: what the coordinator has pruned, in a form that can travel.

mod deal;
mod divide;
mod exec;
mod handover;
mod ranges;
mod work;

pub(crate) use super::plan::GRANULES_SCANNED;
pub(crate) use divide::{Split, rows_of, split, without_dynamic_filters};
pub(crate) use exec::{ShareExec, Tables};
