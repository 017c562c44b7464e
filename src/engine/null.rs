//! The Null engine.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;
use futures::future::BoxFuture;

use super::insert::{Hold, Insert, Receipt};
use super::provider::{
    Draft, Latest, Live, QueryId, Request, RowChange, Snapshot, Storage, View, batches, public_table,
};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::{Definition, EngineKind, Merging};

/// A table that checks the rows that it is given, and keeps none.
#[derive(Debug)]
pub struct Null {
    pub(crate) view: View,
    pub(crate) live: Arc<Live>,
}

public_table!(Null);

impl Null {
    /// A table with the columns of `schema`.
    pub fn new(schema: impl Into<SchemaRef>) -> Result<Arc<Self>> {
        Self::with(Draft::new(schema).definition(EngineKind::Null)?, Environment::default())
    }

    /// A stand-in for the table of `storage` that has only `rows`, as its materialized views see it.
    pub(crate) fn showing(storage: &dyn Storage, rows: Vec<RecordBatch>) -> Result<Arc<Self>> {
        let definition =
            Definition { merging: Merging::Ordinary, unique_key: vec![], ..storage.definition().clone() };
        let void = Void { definition: Arc::new(definition), environment: storage.environment().clone() };
        Ok(Self::of(View::new(Arc::new(void))?.with_pending(rows)))
    }

    pub(crate) fn with(definition: Arc<Definition>, environment: Environment) -> Result<Arc<Self>> {
        Ok(Self::of(View::new(Arc::new(Void { definition, environment }))?))
    }

    fn of(view: View) -> Arc<Self> {
        Arc::new(Self { live: Live::new(Latest::new(view.clone(), None)), view })
    }

    /// Another handle of the table, which is made with its latest definition.
    pub(crate) fn successor(&self) -> Arc<Self> {
        Arc::new(Self { view: View::clone(&self.live.latest.view()), live: Arc::clone(&self.live) })
    }

    /// The same table under `definition`, which its older handles then follow.
    pub(crate) fn redefined(&self, definition: Arc<Definition>) -> Result<Arc<Self>> {
        let void = Void { definition, environment: self.view.storage.environment().clone() };
        Ok(Arc::new(Self { view: self.live.latest.replace(Arc::new(void))?, live: Arc::clone(&self.live) }))
    }
}

#[derive(Debug)]
struct Void {
    definition: Arc<Definition>,
    environment: Environment,
}

impl Storage for Void {
    fn definition(&self) -> &Definition {
        &self.definition
    }

    fn environment(&self) -> &Environment {
        &self.environment
    }

    fn read(self: Arc<Self>, _: Option<QueryId>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>> {
        Box::pin(async move { Ok(self as _) })
    }

    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<Receipt>> {
        Box::pin(async move {
            if self.definition.is_view_without_rows() {
                bail!(Invalid, "a view has no rows of its own to insert into");
            }
            let rows = insert.completed(Arc::clone(&self.definition), self.environment.now());
            rows.try_fold(0, async |count, batch| Ok(count + batch.num_rows() as u64))
                .await
                .map(Receipt::of_rows)
        })
    }

    fn mutate(self: Arc<Self>, _: RowChange) -> BoxFuture<'static, Result<u64>> {
        Box::pin(std::future::ready(Ok(0)))
    }

    fn truncate(self: Arc<Self>) -> BoxFuture<'static, Result<u64>> {
        Box::pin(std::future::ready(Ok(0)))
    }

    fn hold_rows(self: Arc<Self>, _: bool) -> BoxFuture<'static, Result<(Arc<dyn Snapshot>, Hold)>> {
        Box::pin(async move { Ok((self as _, Arc::new(()) as _)) })
    }
}

impl Snapshot for Void {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            batches::scan(
                batches::buffered(request.pending, &self.definition, self.environment.now()),
                &self.definition,
                state,
                request.columns,
                request.filters,
            )
        })
    }
}
