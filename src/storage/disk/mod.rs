//! Disks: where objects lie, and the policies that choose among them.

#[cfg(feature = "cloud")]
mod cloud;
mod configuration;
mod declaration;
mod file_cache;
mod handle;
pub(super) mod hdfs;
mod name;
mod open;
mod policy;
mod stored;
mod web;
mod xml;

pub(crate) use configuration::StorageConfiguration;
pub(crate) use declaration::Declaration;
pub(super) use file_cache::FileCache;
pub use handle::Disk;
pub(crate) use name::DiskName;
pub(crate) use policy::{Demand, Destination, Space};
pub use policy::{StoragePolicy, Volume};
pub(super) use web::Access;
#[cfg(feature = "server")]
pub(crate) use xml::Element;
