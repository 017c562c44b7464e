//! The table engines. They know nothing of SQL statements.

mod any;
pub(crate) mod buffer;
mod insert;
mod log;
pub(crate) mod memory;
pub(crate) mod merge_tree;
mod null;
pub(crate) mod provider;
mod rules;

pub(crate) use any::AnyTable;
pub use insert::Insert;
pub use log::{Log, LogBuilder};
pub use null::Null;
pub(crate) use provider::{Follower, Followers, Modifiers, Mutation, Sample, Storage, Transformation, View};
pub(crate) use rules::{Accelerate, optimizer_rules, rules};
