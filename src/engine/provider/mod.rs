//! What the engines share: the [`Storage`] that each is, and the [`View`] and [`Live`] that make `TableProvider`s of one.

mod adapt;
pub(crate) mod batches;
mod defaults;
mod dml;
mod draft;
mod followers;
mod health;
mod latest;
mod lent;
mod live;
mod macros;
mod mutation;
mod options;
mod pins;
mod public;
mod request;
mod sample;
mod storage;
mod view;

pub(crate) use adapt::Adapted;
pub(crate) use batches::{Chunk, schema_of};
pub(crate) use dml::Statement;
pub(crate) use draft::{Draft, draft_methods};
pub(crate) use followers::{Follower, Followers, Transformation};
pub use health::Health;
pub(crate) use health::LastFailure;
pub(crate) use latest::Latest;
pub(crate) use live::Live;
pub(crate) use macros::{Planned, live_methods, scan_methods, without_rule};
pub(crate) use mutation::{Mutation, RowChange};
pub(crate) use options::AsOf;
pub use options::ReadOptions;
pub(crate) use pins::{Pins, QueryId};
pub(crate) use public::public_table;
#[cfg(feature = "vector")]
pub(crate) use request::Nearest;
pub(crate) use request::{Modifiers, Request};
pub(crate) use sample::Sample;
pub(crate) use storage::{Snapshot, Storage};
pub(crate) use view::View;
