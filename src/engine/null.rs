//! The Null engine.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;

use super::draft::Draft;
use super::view::provider;
use super::{Insert, Snapshot, Storage, View, batches};
use crate::environment::Environment;
use crate::error::Result;
use crate::schema::{Definition, EngineKind};

/// A table that checks the rows that it is given, and keeps none.
#[derive(Debug)]
pub struct Null {
    pub(super) view: View,
}

provider!(Null);

impl Null {
    /// A table with the columns of `schema`.
    pub fn new(schema: impl Into<SchemaRef>) -> Result<Arc<Self>> {
        Self::with(Draft::new(schema).definition(EngineKind::Null)?, Environment::default())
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

#[async_trait]
impl Storage for Void {
    fn definition(&self) -> &Definition {
        &self.definition
    }

    fn environment(&self) -> &Environment {
        &self.environment
    }

    async fn read(self: Arc<Self>) -> Result<Arc<dyn Snapshot>> {
        Ok(self)
    }

    async fn write(self: Arc<Self>, insert: Insert) -> Result<u64> {
        let rows = insert.completed(Arc::clone(&self.definition), self.environment.now());
        rows.try_fold(0, async |count, batch| Ok(count + batch.num_rows() as u64)).await
    }
}

#[async_trait]
impl Snapshot for Void {
    async fn scan(
        &self,
        state: &dyn Session,
        columns: &[&str],
        _: Vec<Expr>,
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        batches::scan(vec![], &self.definition, state, columns, vec![])
    }
}
