#![doc = include_str!("../README.md")]

mod catalog;
#[cfg(feature = "distributed")]
mod distributed;
mod engine;
mod environment;
mod error;
mod exec;
mod format;
mod functions;
mod members;
mod process;
mod repair;
mod schema;
#[cfg(feature = "server")]
mod server;
mod setup;
mod skip_index;
mod sql;
mod stack;
mod storage;
mod syntax;
mod tasks;
mod telemetry;
mod types;

pub use catalog::{Database, DatabaseBuilder};
pub use datafusion;
#[cfg(feature = "distributed")]
pub use distributed::{Cluster, PlanCodec, Worker};
pub use engine::buffer::{Buffer, BufferBuilder};
pub use engine::memory::{Memory, MemoryBuilder};
pub use engine::merge_tree::{Changes, MergeTree, MergeTreeBuilder, PartCheck, PartInfo};
pub use engine::{Health, Insert, Log, LogBuilder, Null, Overwrite, ReadOptions, Receipt};
pub use environment::Environment;
pub use error::{Error, ErrorKind, Result};
pub use object_store;
pub use repair::Finding;
pub use schema::Settings;
#[cfg(feature = "server")]
pub use server::Server;
pub use setup::install;
pub use skip_index::{IndexDeclaration, Probe, Segment, SkipIndex};
pub use sql::{Io, Progress, QueryProgress, Session, statements};
pub use storage::{Clock, Disk, LocalStore, MemoryUsage, StoragePolicy, Volume};
