//! Every integration test, in one binary, since linking is most of the build.

#![allow(clippy::unwrap_used)]

mod arrow_types;
#[cfg(all(feature = "cli", feature = "cloud"))]
mod buckets;
mod buffer;
mod changes;
#[cfg(feature = "cli")]
mod command;
mod commits;
mod conformance;
#[cfg(feature = "emulator-tests")]
mod emulators;
mod files;
mod garbage;
mod indexes;
mod memory_and_log;
mod merges;
mod model;
mod plain_session;
mod projections;
mod pruning;
mod refusals;
#[cfg(all(feature = "cli", feature = "cloud"))]
mod servers;
mod stored_format;
mod support;
mod tiers;
mod ttl;
mod views;
