//! Databases and the names of their tables.

mod alter;
mod backup;
mod builder;
mod database;
mod garbage;
mod home;
mod name;
mod open;
mod peers;
mod provider;
mod repair;
mod state;
mod stored;
pub(crate) mod system;
mod tables;
mod views;

use std::sync::Arc;

use datafusion::catalog::CatalogProvider;
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;

use crate::engine::merge_tree::MergeTree;
use crate::engine::provider::Latest;
use crate::engine::{AnyTable, Health, Insert, Receipt};
use crate::error::{Result, bail};
use crate::schema::Definition;
use crate::storage::{Durability, UniqueId, reserve};

pub(crate) use backup::Subject;
pub use builder::DatabaseBuilder;
pub use database::Database;
pub(crate) use name::TableName;
pub(crate) use state::{Catalog, Change, DEFAULT_DATABASE};
pub(crate) use views::{MAX_VIEW_DEPTH, PlansViews};

impl Database {
    /// Opens the database in a local folder, which is created if it is missing.
    pub async fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        Self::builder().open(path).await
    }

    /// For a database in any object store, a temporary one, or one with options.
    pub fn builder() -> DatabaseBuilder {
        DatabaseBuilder::default()
    }

    /// The MergeTree called `name`, which is `table` or `database.table` as in SQL.
    pub async fn merge_tree(&self, name: &str) -> Result<Arc<MergeTree>> {
        match self.rows_of(&TableName::parse(name, DEFAULT_DATABASE)?).await? {
            AnyTable::MergeTree(table) => {
                table.follow();
                Ok(table)
            }
            other => {
                bail!(Invalid, "table {name} is a {}, not a MergeTree", other.definition().engine.name())
            }
        }
    }

    /// Adds rows to the table called `name`, of whichever engine, as [`MergeTree::insert`] does.
    pub async fn insert(&self, name: &str, rows: impl Into<Insert>) -> Result<u64> {
        Ok(self.insert_with_receipt(name, rows).await?.rows)
    }

    /// As [`Self::insert`], and says what it has done.
    pub async fn insert_with_receipt(&self, name: &str, rows: impl Into<Insert>) -> Result<Receipt> {
        self.latest_of(name).await?.insert(rows.into()).await
    }

    /// As [`MergeTree::last_sequence`], for the MergeTree, Log or Buffer called `name`.
    pub async fn last_sequence(&self, name: &str, writer: &str) -> Result<Option<u64>> {
        Arc::clone(&self.latest_of(name).await?.view().storage).last_sequence(writer.into()).await
    }

    fn latest_of<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Arc<Latest>>> {
        Box::pin(async move {
            Ok(Arc::clone(self.rows_of(&TableName::parse(name, DEFAULT_DATABASE)?).await?.latest()))
        })
    }

    /// Of all the tables that this process has open, taken together.
    pub fn health(&self) -> Health {
        let tables = self.0.open.latest();
        tables
            .iter()
            .map(|table| table.view().storage.health())
            .fold(Health::new(&self.0.environment), Health::and)
    }

    /// The tables, to register in a `SessionContext` of your own. Each database is a schema.
    pub fn catalog(&self) -> Arc<dyn CatalogProvider> {
        Arc::new(provider::Provider(self.clone()))
    }

    /// Flushes the Buffers, [closes](MergeTree::close) the tables, and deletes what is due of the dropped ones.
    ///
    /// Memory tables lose their rows. If a Buffer cannot flush, nothing is closed.
    pub async fn close(&self) -> Result<()> {
        self.close_tables().await
    }

    fn close_tables(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.close_buffers(|_| true).await?;
            let open = self.0.open.list(|_| true).await;
            let closed =
                join_all(open.iter().filter_map(|(_, open)| open.table.parts()).map(|parts| parts.close()))
                    .await;
            self.0.open.forget(|_| true).await;
            // A process that has only read may lack the permission.
            garbage::collect(self, &[])
                .await
                .unwrap_or_else(|error| tracing::warn!(%error, "dropped tables were not deleted"));
            closed.into_iter().collect()
        })
    }

    pub(crate) async fn table(&self, name: &TableName) -> Result<AnyTable> {
        // A name that is missing may be one that another process has only just made.
        let id = match self.state().await?.attached(name) {
            Ok(id) => id,
            Err(_) => self.latest_state().await?.attached(name)?,
        };
        let open = async {
            let table = self.table_by_id(id, None).await?;
            self.settle_deliveries(&table).await;
            self.settle_moves(&table).await.map(|()| table)
        };
        open.await.map_err(|error| error.at(format_args!("table {name}")))
    }

    /// Makes a table, lets `fill` load it, and only then gives it the name that `decide` says.
    pub(crate) async fn create_table<F: Future<Output = Result<()>>>(
        &self,
        definition: &Definition,
        fill: impl FnOnce(AnyTable) -> F,
        decide: impl Fn(&Catalog, UniqueId) -> Result<Vec<Change>> + Sync,
    ) -> Result<()> {
        self.0.log.prepare().await?;
        let id = self.0.log.unique_id(self.0.log.state().horizon);
        let create = async {
            let table = self.table_by_id(id, Some(definition)).await?;
            if let Some(parts) = table.parts() {
                parts.table.add_disks().await?;
            }
            fill(table).await?;
            self.alter(false, |catalog| catalog.check_new(id).and_then(|()| decide(catalog, id))).await
        };
        let outcome = create.await;
        let is_settled =
            outcome.as_ref().err().is_none_or(|error| error.kind() != crate::ErrorKind::CommitUnknown);
        if is_settled && !self.0.log.state().ids().contains(&id) {
            self.0.open.forget(|open| open == id).await;
            return outcome.and(garbage::erase(self, id).await);
        }
        outcome
    }

    /// Commits what `decide` makes of the catalog. With `is_sync`, the tables that it drops go at once.
    pub(crate) async fn alter(
        &self,
        is_sync: bool,
        decide: impl Fn(&Catalog) -> Result<Vec<Change>> + Sync,
    ) -> Result<()> {
        // A Buffer flushes while it and its destination still have their names.
        let planned = decide(&*self.latest_state().await?)?;
        let ending: Vec<_> =
            planned.iter().filter_map(|change| change.discarded().or(change.detached())).collect();
        self.open_durable_buffers(&ending).await?;
        self.close_buffers(|id| ending.contains(&id)).await?;
        let committed = Mutex::new(vec![]);
        let edit = |catalog: &Catalog| {
            let changes = decide(catalog)?;
            committed.lock().clone_from(&changes);
            Ok(Some(changes).filter(|changes| !changes.is_empty()))
        };
        let commit = || async { self.0.log.commit(Durability::Synced, edit).await.map(drop) };
        let is_short_of_room = match planned.iter().any(|change| change.discarded().is_some()) {
            true => reserve::freeing(&self.0.tables, commit).await?,
            false => commit().await.map(|()| false)?,
        };
        let (committed, is_sync) = (committed.into_inner(), is_sync || is_short_of_room);
        let dropped: Vec<_> = committed.iter().filter_map(Change::discarded).collect();
        let detached: Vec<_> = committed.iter().filter_map(Change::detached).collect();
        self.0.open.forget(|id| dropped.contains(&id) || detached.contains(&id)).await;
        for &id in &dropped {
            garbage::mark_dropped(self, id).await;
        }
        // The change stands, so nothing after it may report a failure.
        if !dropped.is_empty()
            && let Err(error) = garbage::collect(self, if is_sync { &dropped } else { &[] }).await
        {
            tracing::warn!(%error, "dropped tables were not deleted");
        }
        Ok(())
    }
}
