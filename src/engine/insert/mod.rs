//! What an insert is to every engine: its rows, its identity, and who else has a part in it.

mod feeders;
mod identity;
mod rows;
mod staged;

pub(crate) use feeders::{Feeder, Feeders};
pub use rows::Insert;
pub(crate) use rows::{Mark, gathered};
pub(crate) use staged::{Staged, Staging};
