//! What an insert is to every engine: its rows, its identity, and who else has a part in it.

mod feeders;
mod identity;
mod receipt;
mod replace;
mod retries;
mod rows;
mod staged;

pub(crate) use feeders::{Feeder, Feeders};
pub use receipt::Receipt;
pub use replace::Overwrite;
pub(crate) use replace::{Hold, Removal, Replace};
pub(crate) use retries::{RetryKey, RetryKeys};
pub use rows::Insert;
pub(crate) use rows::{Mark, gathered};
pub(crate) use staged::{Staged, Staging};
