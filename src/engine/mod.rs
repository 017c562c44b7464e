//! The table engines. They know nothing of SQL statements.

mod any;
pub(crate) mod buffer;
mod external;
mod insert;
mod log;
pub(crate) mod memory;
pub(crate) mod merge_tree;
mod null;
pub(crate) mod provider;
mod rules;

pub(crate) use any::AnyTable;
pub(crate) use external::ExternalTables;
pub use insert::{Insert, Overwrite, Receipt};
pub use log::{Log, LogBuilder};
pub use null::Null;
pub(crate) use provider::{Follower, Followers, Modifiers, Mutation, Sample, Storage, Transformation, View};
pub use provider::{Health, ReadOptions};
pub(crate) use rules::{Accelerate, FinalKeyword, KeepPreparedDml, optimizer_rules, physical_rules, rules};
