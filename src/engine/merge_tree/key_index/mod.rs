//! Key indexes, which say where in its part the row of each unique key is.

mod matches;
mod reader;

pub(crate) use matches::{Losers, losers_among, losers_between};
pub(crate) use reader::KeyIndex;
