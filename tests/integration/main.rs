//! Every integration test, in one binary, since linking is most of the build.

#![allow(clippy::unwrap_used)]

mod arrow_types;
mod buffer;
mod changes;
#[cfg(feature = "cli")]
mod command;
mod commits;
mod conformance;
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
mod stored_format;
mod support;
mod views;
