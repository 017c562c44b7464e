//! What the engines share: the [`Storage`] that each is, and the [`View`] that makes a `TableProvider` of one.

pub(crate) mod batches;
mod draft;
mod followers;
mod macros;
mod mutation;
mod pins;
mod request;
mod sample;
mod sink;
mod storage;
mod view;

pub(crate) use batches::{Buffered, Chunk, schema_of};
pub(crate) use draft::{Draft, draft_methods};
pub(crate) use followers::{Follower, Followers, Transformation};
pub(crate) use macros::{Planned, public_table, scan_methods, table_methods, without_rule};
pub(crate) use mutation::Mutation;
pub(crate) use pins::{Pins, QueryId};
#[cfg(feature = "vector")]
pub(crate) use request::Nearest;
pub(crate) use request::{Modifiers, Request};
pub(crate) use sample::Sample;
pub(crate) use storage::{Snapshot, Storage};
pub(crate) use view::View;
