//! What the clones of one database share.

use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::open::OpenTables;
use super::state::Catalog;
use crate::environment::Environment;
use crate::error::Result;
use crate::process::Processes;
use crate::storage::{CommitLog, Location, UniqueId};

/// How long another process's changes to the catalog can go unseen.
pub(super) const REFRESH_AGE: Duration = Duration::from_secs(1);

/// A catalog that remembers its tables, with ClickHouse SQL in its [sessions](Self::session).
///
/// One folder or prefix holds all of it, and any number of processes may have it open. Clones are cheap
/// and share everything.
#[derive(Clone, Debug)]
pub struct Database(pub(crate) Arc<Shared>);

#[derive(Debug)]
pub(crate) struct Shared {
    pub environment: Environment,
    pub processes: Arc<Processes>,

    pub(super) tables: Location,
    pub(super) log: Arc<CommitLog<Catalog>>,
    pub(super) open: OpenTables,
    pub(super) _temporary: Option<TempDir>,
}

impl Database {
    pub(crate) async fn state(&self) -> Result<Arc<Catalog>> {
        self.0.log.state_within(REFRESH_AGE).await
    }

    pub(crate) async fn latest_state(&self) -> Result<Arc<Catalog>> {
        self.0.log.state_within(Duration::ZERO).await
    }

    pub(super) fn location(&self, id: UniqueId) -> Location {
        self.0.tables.folder(&id.to_string())
    }
}
