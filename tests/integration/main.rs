//! Every integration test, in one binary, since linking is most of the build.

#![allow(clippy::unwrap_used)]

mod accelerated;
mod arrow_types;
mod arrow_values;
#[cfg(all(feature = "cli", feature = "cloud"))]
mod backups;
mod binary_formats;
#[cfg(all(feature = "cli", feature = "cloud"))]
mod buckets;
mod buffer;
mod changes;
mod clocks;
#[cfg(feature = "cli")]
mod command;
mod commits;
mod conformance;
#[cfg(feature = "cli")]
mod crashes;
mod damage;
mod differential;
#[cfg(all(feature = "cli", feature = "cloud", feature = "distributed"))]
mod distributed;
mod dml;
#[cfg(all(feature = "cli", feature = "cloud"))]
mod emulators;
mod erasure;
mod evolution;
mod exactly_once;
mod faults;
mod files;
mod full_disk;
mod fuzz;
mod garbage;
mod history;
#[cfg(all(feature = "cli", feature = "cloud", feature = "server"))]
mod http;
mod imports;
mod indexes;
mod json;
mod limits;
mod live;
mod memory_and_log;
mod memory_budget;
mod merges;
mod model;
mod monitoring;
mod plain_session;
mod projections;
mod pruning;
mod queries;
mod reference;
mod refusals;
mod registered;
mod repair;
mod reports;
mod saved_files;
#[cfg(all(feature = "cli", feature = "cloud"))]
mod servers;
#[cfg(all(feature = "cli", feature = "cloud"))]
mod service;
mod shared_commits;
mod small_updates;
mod soak;
mod stored_format;
mod subcolumns;
mod support;
mod tiers;
mod ttl;
mod unique_keys;
mod views;
mod wrong_rows;
