//! The Memory engine.

mod held;
mod ring;
mod store;

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::MemoryPool;

use super::provider::{Draft, Latest, Live, Mutation, View, draft_methods, public_table};
use crate::environment::Environment;
use crate::error::Result;
use crate::schema::{Definition, EngineKind};
use store::Store;

/// Arrow batches in memory, read in parallel and without copying. Readers and writers never wait for each
/// other. With a limit on its rows or bytes it is a ring that drops its oldest block.
#[derive(Debug)]
pub struct Memory {
    store: Arc<Store>,
    pub(crate) view: View,
    pub(crate) live: Arc<Live>,
}

public_table!(Memory);

impl Memory {
    /// Starts to define a table with the columns of `schema`.
    pub fn builder(schema: impl Into<SchemaRef>) -> MemoryBuilder {
        MemoryBuilder { draft: Draft::new(schema), pool: None }
    }

    pub(crate) fn with(definition: Arc<Definition>, environment: Environment) -> Result<Arc<Self>> {
        Self::of(Store::new(definition, environment, None)?)
    }

    fn of(store: Store) -> Result<Arc<Self>> {
        let store = Arc::new(store);
        let view = View::new(Arc::clone(&store) as _)?;
        Ok(Arc::new(Self { live: Live::new(Latest::new(view.clone(), None)), view, store }))
    }

    fn latest_store(&self) -> Arc<Store> {
        self.live.latest.view().engine().unwrap_or_else(|| Arc::clone(&self.store))
    }

    /// Another handle of the table, which is made with its latest definition.
    pub(crate) fn successor(&self) -> Arc<Self> {
        let view = View::clone(&self.live.latest.view());
        let store = view.engine().unwrap_or_else(|| Arc::clone(&self.store));
        Arc::new(Self { store, view, live: Arc::clone(&self.live) })
    }

    /// The rows that it holds.
    pub fn total_rows(&self) -> u64 {
        self.latest_store().ring().rows
    }

    /// The memory that its rows keep alive.
    pub fn total_bytes(&self) -> u64 {
        self.latest_store().ring().bytes
    }

    /// Removes every row. Queries that are running finish on the rows they started with.
    pub async fn delete_all(&self) -> Result<()> {
        self.latest_store().clear().await.map(drop)
    }

    pub(crate) async fn mutate(&self, mutations: Vec<Mutation>) -> Result<u64> {
        Arc::clone(&self.store).apply(mutations).await
    }

    /// A table with the same rows under `definition`. If it `takes_over`, the older handles follow it.
    pub(crate) fn redefined(&self, definition: Arc<Definition>, takes_over: bool) -> Result<Arc<Self>> {
        let store = self.store.redefined(definition, takes_over)?;
        if !takes_over {
            return Self::of(store);
        }
        let store = Arc::new(store);
        Ok(Arc::new(Self {
            view: self.live.latest.replace(Arc::clone(&store) as _)?,
            live: Arc::clone(&self.live),
            store,
        }))
    }
}

/// The definition of a [`Memory`], from [`Memory::builder`]. Expressions are ClickHouse SQL.
#[derive(Clone, Debug)]
#[must_use]
pub struct MemoryBuilder {
    draft: Draft,
    pool: Option<Arc<dyn MemoryPool>>,
}

impl MemoryBuilder {
    draft_methods!(with settings);

    /// Counts its bytes against `pool`. By default a plain session's `INSERT INTO` counts against that session's, and
    /// any other insert against the budget of the table's environment.
    pub fn memory_pool(self, pool: Arc<dyn MemoryPool>) -> Self {
        Self { pool: Some(pool), ..self }
    }

    /// Makes the table, empty.
    pub fn build(self) -> Result<Arc<Memory>> {
        Memory::of(Store::new(
            self.draft.definition(EngineKind::Memory)?,
            self.draft.environment.unwrap_or_default(),
            self.pool,
        )?)
    }
}
