//! Queries that run on several machines, by way of `datafusion-distributed`.

mod cluster;
mod codec;
mod exec;
mod failure;
mod link;
mod stage;
mod stages;
mod worker;

pub use cluster::Cluster;
pub use codec::PlanCodec;
pub use worker::Worker;

/// A plan means the same only to the same code, so every process must have this version.
const VERSION: &str = concat!("mergetree ", env!("CARGO_PKG_VERSION"));
