//! The family's rules: what becomes of rows with equal sorting keys. Inserts, merges and FINAL share them.

mod combine;
mod groups;
mod merger;
mod pass;
mod pick;
mod rows;
mod rule;
mod sort;

pub(super) use groups::Groups;
pub(super) use merger::{Bounds, Input, Merger};
pub(crate) use pass::Pass;
pub(crate) use rule::Rule;
pub(crate) use sort::split_and_sort;
