//! The Null engine.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;
use futures::future::BoxFuture;

use super::insert::Insert;
use super::provider::{Buffered, Draft, QueryId, Request, Snapshot, Storage, View, batches, public_table};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::{Definition, EngineKind, Merging};

/// A table that checks the rows that it is given, and keeps none.
#[derive(Debug)]
pub struct Null {
    pub(crate) view: View,
}

public_table!(Null);

impl Null {
    /// A table with the columns of `schema`.
    pub fn new(schema: impl Into<SchemaRef>) -> Result<Arc<Self>> {
        Self::with(Draft::new(schema).definition(EngineKind::Null)?, Environment::default())
    }

    /// A stand-in for the table of `storage` that has only `rows`, as its materialized views see it.
    pub(crate) fn showing(storage: &dyn Storage, rows: Vec<RecordBatch>) -> Result<Arc<Self>> {
        let definition = Definition { merging: Merging::Ordinary, ..storage.definition().clone() };
        Ok(Arc::new(Self {
            view: Self::with(Arc::new(definition), storage.environment().clone())?
                .view
                .clone()
                .with_pending(rows),
        }))
    }

    pub(crate) fn with(definition: Arc<Definition>, environment: Environment) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { view: View::new(Arc::new(Void { definition, environment }))? }))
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

    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move {
            if self.definition.is_view_without_rows() {
                bail!(Invalid, "a view has no rows of its own to insert into");
            }
            let rows = insert.completed(Arc::clone(&self.definition), self.environment.now());
            rows.try_fold(0, async |count, batch| Ok(count + batch.num_rows() as u64)).await
        })
    }
}

impl Snapshot for Void {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let chunk = |rows| {
                Arc::new(Buffered {
                    rows,
                    definition: Arc::clone(&self.definition),
                    now: self.environment.now(),
                }) as _
            };
            batches::scan(
                request.pending.into_iter().map(chunk).collect(),
                &self.definition,
                state,
                request.columns,
                request.filters,
            )
        })
    }
}
