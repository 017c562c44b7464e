//! A table's past: its earlier versions, what changed between them, and copies of them.
//!
//! A version is the state after one edit, and has that edit's number. It is made again by replaying the log. Both the log and
//! the files of replaced parts are kept for `history_retention`.

mod backup;
mod changes;
mod copy;
mod difference;
mod feed;
mod listing;
mod operation;
mod public;
mod restore;
mod slice;
mod versions;

pub(crate) use backup::{Copied, copy_table, is_copy_of, original_definition, portable};
pub use feed::Changes;
pub(crate) use feed::{changes_between, follow};
pub(crate) use listing::history_table;
pub(crate) use public::history_methods;
pub(crate) use restore::restore;
pub(crate) use versions::{state_as_of, versions};
