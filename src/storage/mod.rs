//! Bytes at rest: disks, the durable local store, the commit log, the cache and the memory budget. Nothing here knows tables.

mod cache;
mod commit_log;
mod disk;
mod durability;
pub(crate) mod envelope;
mod id;
mod local;
mod location;
mod machine;
mod memory;
mod ranges;
pub(crate) mod reserve;
mod upload;
pub(crate) mod value;

pub(crate) use cache::{BlockCache, BlockKey};
pub(crate) use commit_log::{
    CLOCK_TOLERANCE, Commit, CommitLog, Feature, Place, Remnant, Replay, State, Step, note_attempt,
    noting_commits,
};
#[cfg(feature = "server")]
pub(crate) use disk::Element;
pub(crate) use disk::{Declaration, Demand, Destination, DiskName, Space, StorageConfiguration};
pub use disk::{Disk, StoragePolicy, Volume};
pub(crate) use durability::Durability;
pub(crate) use id::{Millis, ObjectId, UniqueId};
pub use local::LocalStore;
pub(crate) use local::{create_folder, sync_folder};
pub(crate) use location::Location;
pub use machine::Clock;
pub(crate) use machine::Machine;
pub use memory::MemoryUsage;
pub(crate) use memory::{Budget, Evictable, MetadataCache, Owner, StatementLimits, StatementPool, limit_of};
pub(crate) use upload::Upload;
