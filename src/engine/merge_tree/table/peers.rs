//! How a table finds the logs of the others in its database.

use std::fmt::Debug;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::shared::Table;
use crate::engine::merge_tree::manifest::TableLog;
use crate::error::Result;
use crate::storage::UniqueId;

/// The other tables of a database.
pub(crate) trait Peers: Debug + Send + Sync {
    fn find(&self, id: UniqueId) -> BoxFuture<'_, Result<Peer>>;

    /// One that [`Self::find`] has found, without its background work.
    fn open(&self, id: UniqueId) -> BoxFuture<'_, Result<Table>>;
}

pub(crate) enum Peer {
    Log(Arc<TableLog>),
    /// This database has no such table any more, or never had.
    Unknown,
    /// The database has been closed.
    OutOfReach,
}
