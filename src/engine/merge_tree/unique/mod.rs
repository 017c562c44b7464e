//! Unique keys, apart from I/O: how a key is hashed, which of its rows stays, and the bytes of a key index.

mod entry;
mod key;
mod segment;

pub(crate) use entry::{Entry, winners};
pub(crate) use key::UniqueKey;
pub(crate) use segment::{Form, passing, slot};
