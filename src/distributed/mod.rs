//! Queries that run on several machines, by way of `datafusion-distributed`.

mod cluster;
mod codec;
mod exec;
mod failure;
mod install;
mod link;
mod stage;
mod stages;
mod worker;

pub use cluster::Cluster;
pub use codec::PlanCodec;
pub use worker::Worker;
