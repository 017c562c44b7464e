//! How a table finds the others that materialized views join it to.

use std::sync::{Arc, Weak};

use futures::future::BoxFuture;

use super::database::{Database, Shared};
use crate::engine::AnyTable;
use crate::engine::merge_tree::delivery::{settle_expected, settle_sent};
use crate::engine::merge_tree::{Peer, Peers, Table};
use crate::error::{ErrorKind, Result, error};
use crate::storage::UniqueId;

/// A table must not keep its database alive.
#[derive(Debug)]
struct TablesOf(Weak<Shared>);

impl Peers for TablesOf {
    fn open(&self, id: UniqueId) -> BoxFuture<'_, Result<Table>> {
        Box::pin(async move {
            let database =
                self.0.upgrade().map(Database).ok_or_else(|| error!(Aborted, "the database is gone"))?;
            database.home(id, None).await?.table(database.0.environment.clone())
        })
    }

    fn find(&self, id: UniqueId) -> BoxFuture<'_, Result<Peer>> {
        Box::pin(async move {
            let Some(database) = self.0.upgrade().map(Database) else { return Ok(Peer::OutOfReach) };
            if let Some(log) = database.open_log(id).await {
                return Ok(Peer::Log(log));
            }
            let catalog = database.latest_state().await?;
            if !catalog.ids().contains(&id) {
                return Ok(Peer::Unknown);
            }
            match database.home(id, None).await {
                Err(error) if error.kind() == ErrorKind::Corrupt && catalog.name_of(id).is_none() => {
                    Ok(Peer::Unknown)
                }
                home => Ok(Peer::Log(home?.log)),
            }
        })
    }
}

impl Database {
    pub(super) fn peers(&self) -> Arc<dyn Peers> {
        Arc::new(TablesOf(Arc::downgrade(&self.0)))
    }

    /// Takes in the rows that a crashed process was sending to `table`. It can be read even if that fails.
    pub(super) async fn settle_deliveries(&self, table: &AnyTable) {
        if let Some(parts) = table.parts()
            && let Err(error) = settle_expected(&parts.table).await
        {
            tracing::warn!(table = %parts.table.location, %error, "some rows of a materialized view have yet to arrive");
        }
    }

    /// Delivers what the dropped table `id` has sent, while its log is there to say so.
    pub(super) async fn settle_dropped(&self, id: UniqueId) -> Result<()> {
        let peers = self.peers();
        let Peer::Log(log) = peers.find(id).await? else { return Ok(()) };
        settle_sent(&log, &*peers, false).await
    }
}
