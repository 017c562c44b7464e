//! An insert in two steps, so that one commit can decide it for several tables.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::receipt::Receipt;
use super::rows::Insert;
use crate::error::Result;
use crate::storage::UniqueId;

/// A table that can write rows aside before it shows them.
pub(crate) trait Staging: Send + Sync {
    fn stage(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<Box<dyn Staged>>>;
}

/// An insert whose rows are written, and in no table yet.
pub(crate) trait Staged: Send + Sync {
    fn id(&self) -> UniqueId;

    /// Of its table, in a database.
    fn table_id(&self) -> Result<UniqueId>;

    fn is_empty(&self) -> bool;

    fn discard(&self) -> BoxFuture<'_, ()>;

    /// Gives what it added, and whether that is all its rows. Only then does it send to `targets`.
    fn commit<'a>(&'a self, targets: &'a [UniqueId]) -> BoxFuture<'a, Result<(Receipt, bool)>>;

    /// Makes its table expect the rows, which join it if `source` commits.
    fn follow<'a>(&'a self, source: &'a dyn Staged) -> BoxFuture<'a, Result<()>>;

    /// Ends what [`Self::follow`] began.
    fn conclude(&self, is_sent: bool) -> BoxFuture<'_, Result<()>>;
}
