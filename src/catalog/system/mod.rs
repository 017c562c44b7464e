//! The `system` database. Each table is made afresh when a query reads it.

mod activity;
mod derived;
mod disks;
mod history;
mod listing;
mod opened;
mod parts;
mod provider;
mod tables;

pub(crate) use listing::{Cell, build, listing};
pub(crate) use provider::table;
