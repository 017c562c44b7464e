//! The one memory budget: who holds how much of it, and who gives way.

mod budget;
mod default_limit;
mod metadata;
mod room;
mod statement;
mod usage;

pub(crate) use budget::Budget;
pub(crate) use metadata::{Evictable, MetadataCache};
pub(crate) use statement::{StatementLimits, StatementPool, limit_of};
pub use usage::MemoryUsage;
pub(crate) use usage::Owner;
