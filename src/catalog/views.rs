//! Views in the catalog: where their rows are, and which of them follow a table.

use std::sync::{Arc, Weak};

use datafusion::catalog::TableProvider;
use futures::future::BoxFuture;

use super::database::{Database, REFRESH_AGE, Shared};
use super::name::TableName;
use super::state::Catalog;
use crate::engine::{AnyTable, Follower, Followers, Transformation};
use crate::error::{Result, bail};
use crate::schema::Definition;
use crate::storage::{CommitLog, UniqueId};

/// Beyond this, views are taken to feed or to read each other in a circle.
pub(crate) const MAX_VIEW_DEPTH: usize = 16;

/// What the catalog needs of those who know SQL.
pub(crate) trait PlansViews {
    /// What `view` makes of the rows inserted into `source`, for `target`.
    fn transformation(&self, view: &Definition, source: AnyTable, target: AnyTable) -> Transformation;

    /// The rows of a view that has none of its own.
    fn view_table(&self, name: &TableName) -> BoxFuture<'static, Result<Arc<dyn TableProvider>>>;
}

/// A table must not keep its database alive.
#[derive(Debug)]
pub(super) struct ViewsOf {
    database: Weak<Shared>,
    log: Arc<CommitLog<Catalog>>,
    id: UniqueId,
}

impl ViewsOf {
    pub fn new(database: &Database, id: UniqueId) -> Self {
        Self { database: Arc::downgrade(&database.0), log: Arc::clone(&database.0.log), id }
    }
}

impl Followers for ViewsOf {
    fn list(&self, depth: usize) -> BoxFuture<'_, Result<Vec<Follower>>> {
        Box::pin(async move {
            let Some(database) = self.database.upgrade().map(Database) else {
                return if self.log.state_within(REFRESH_AGE).await?.followers(self.id).is_empty() {
                    Ok(vec![])
                } else {
                    bail!(
                        Invalid,
                        "the table has materialized views, so an insert needs its Database to be alive"
                    )
                };
            };
            let mut followers = vec![];
            for name in database.state().await?.followers(self.id) {
                if depth >= MAX_VIEW_DEPTH {
                    bail!(
                        Invalid,
                        "the materialized view {name} is in a circle of views, or too deep in a chain"
                    );
                }
                let (view, source) =
                    (database.table(&name).await?, database.table_by_id(self.id, None).await?);
                let target =
                    database.rows_of(&name).await.map_err(|error| error.at(format_args!("view {name}")))?;
                followers.push(Follower {
                    name: name.to_string(),
                    transform: database.transformation(view.definition(), source, target.clone()),
                    target: target.view().target(),
                });
            }
            Ok(followers)
        })
    }
}

impl Database {
    /// The table called `name`, or the one after `TO` if that is a materialized view.
    pub(crate) fn rows_of<'a>(&'a self, name: &'a TableName) -> BoxFuture<'a, Result<AnyTable>> {
        Box::pin(async move {
            let table = self.table(name).await?;
            match table.definition().view.as_ref().and_then(|view| view.target.as_ref()) {
                Some(target) => self.table(&target.into()).await,
                None => Ok(table),
            }
        })
    }
}
