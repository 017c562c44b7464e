//! The table engines. They know nothing of SQL statements.

mod insert;
pub(crate) mod merge_tree;

pub use insert::Insert;
