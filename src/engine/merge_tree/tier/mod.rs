//! A table's disks: its folder on each, which of them a part goes to, and moves between them.

mod mounts;
mod mover;
mod placement;

pub(crate) use mounts::{Mounts, admitted};
pub(super) use mover::{Move, copied};
pub(super) use placement::{Placing, check_policy};
