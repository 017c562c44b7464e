//! The Buffer engine.

mod builder;
mod columns;
mod destination;
mod flush;
mod front;
mod handle;
mod layer;
mod queue;
mod recognize;
pub(crate) mod rejected;
mod retries;
mod snapshot;
mod wal;

pub use builder::BufferBuilder;
pub(crate) use destination::Lookup;
pub use handle::Buffer;
pub(crate) use recognize::{destination_of, live_of};
