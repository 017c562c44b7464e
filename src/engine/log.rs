//! The Log, TinyLog and StripeLog engines, which are one here.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use object_store::ObjectStore;
use object_store::path::Path;

use super::merge_tree::{MergeTree, Wanted};
use super::provider::{Draft, Live, View, draft_methods, public_table};
use crate::environment::Environment;
use crate::error::Result;
use crate::schema::EngineKind;
use crate::storage::Location;

/// Appended, compressed rows without a key or an index, in any [`ObjectStore`].
///
/// It stores what a [`MergeTree`] without keys would, so an insert is one durable commit, readers are never
/// blocked, and small inserts are joined in the background, in order.
#[derive(Debug)]
pub struct Log {
    pub(super) parts: Arc<MergeTree>,
    pub(crate) view: View,
    pub(crate) live: Arc<Live>,
}

public_table!(Log);
super::merge_tree::history_methods!(Log, parts.table);

impl Log {
    /// Starts to define a table with the columns of `schema`.
    pub fn builder(schema: impl Into<SchemaRef>) -> LogBuilder {
        LogBuilder { draft: Draft::new(schema) }
    }

    /// Opens the table that is stored under `path`.
    pub async fn open(store: Arc<dyn ObjectStore>, path: impl Into<Path>) -> Result<Arc<Self>> {
        Self::open_with(store, path, Environment::default()).await
    }

    /// As [`Self::open`], with the cache and merge slots of `environment`.
    pub async fn open_with(
        store: Arc<dyn ObjectStore>,
        path: impl Into<Path>,
        environment: Environment,
    ) -> Result<Arc<Self>> {
        MergeTree::open_as(&EngineKind::Log, Location::new(store, path.into()), environment, None)
            .await
            .map(Self::of)
    }

    pub(crate) fn of(parts: Arc<MergeTree>) -> Arc<Self> {
        Arc::new(Self { view: parts.view.clone(), live: Arc::clone(&parts.live), parts })
    }

    /// As [`MergeTree::last_sequence`].
    pub async fn last_sequence(&self, writer: &str) -> Result<Option<u64>> {
        self.parts.last_sequence(writer).await
    }

    /// Removes every row. Queries that are running finish on the rows they started with.
    pub async fn delete_all(&self) -> Result<()> {
        self.parts.delete_all().await
    }

    /// As [`MergeTree::close`].
    pub async fn close(&self) -> Result<()> {
        self.parts.close().await
    }
}

/// The definition of a [`Log`], from [`Log::builder`]. Expressions are ClickHouse SQL.
#[derive(Clone, Debug)]
#[must_use]
pub struct LogBuilder {
    draft: Draft,
}

impl LogBuilder {
    draft_methods!(with settings);

    /// As [`MergeTreeBuilder::evolve_schema`](crate::MergeTreeBuilder::evolve_schema).
    pub fn evolve_schema(mut self) -> Self {
        self.draft.evolves_schema = true;
        self
    }

    /// Creates the table under `path`, or opens the one that is there, which must be able to take rows of this schema.
    pub async fn open(self, store: Arc<dyn ObjectStore>, path: impl Into<Path>) -> Result<Arc<Log>> {
        let (location, definition) = (
            Location::new(store, path.into()),
            Arc::unwrap_or_clone(self.draft.definition(EngineKind::Log)?),
        );
        MergeTree::open_as(
            &EngineKind::Log,
            location,
            self.draft.environment.unwrap_or_default(),
            Some(Wanted { definition, evolves: self.draft.evolves_schema }),
        )
        .await
        .map(Log::of)
    }
}
