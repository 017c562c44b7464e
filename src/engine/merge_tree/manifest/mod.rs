//! A table's state, and the edits that change it.

mod apply;
mod change;
mod delivery;
mod history;
mod lease;
mod part_log;
mod salvage;
mod saved;
mod state;
mod stored;

pub(crate) use change::{Change, Delivery, Masked};
pub(crate) use lease::{CLAIM_AGE, ORPHAN_AGE};
pub(crate) use part_log::PartEvent;
pub(crate) use state::{Manifest, Mount, TableLog};
