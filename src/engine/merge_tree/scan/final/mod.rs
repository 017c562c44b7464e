//! FINAL: the rows as they would be after merging everything.

mod borders;
mod candidates;
mod exec;
mod key_ranges;
mod plan;

#[cfg(feature = "distributed")]
pub(crate) use borders::{BlockId, Border, Borders, read};
#[cfg(feature = "distributed")]
pub(crate) use exec::{FinalExec, Folded};
#[cfg(feature = "distributed")]
pub(crate) use key_ranges::KeyRange;
