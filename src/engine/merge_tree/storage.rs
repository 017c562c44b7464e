//! A table of parts as a [`Storage`].

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use futures::future::BoxFuture;

use super::insert::stage;
use super::scan::{PartsSnapshot, virtual_fields};
use super::table::Table;
use crate::engine::feeders::Feeders;
use crate::engine::{Insert, QueryId, Snapshot, Storage};
use crate::environment::Environment;
use crate::error::Result;
use crate::schema::Definition;

impl Storage for Table {
    fn definition(&self) -> &Definition {
        &self.schema.definition
    }

    fn environment(&self) -> &Environment {
        &self.environment
    }

    fn virtual_fields(&self) -> Vec<Field> {
        virtual_fields(&self.schema)
    }

    fn read(self: Arc<Self>, query: Option<QueryId>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>> {
        Box::pin(async move {
            Ok(Arc::new(PartsSnapshot::new(Arc::clone(&self), self.snapshot_for(query).await?)) as _)
        })
    }

    fn write(self: Arc<Self>, rows: Insert) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move { Ok(stage(&self, rows).await?.commit(&[]).await?.0) })
    }

    fn feeders(&self) -> Option<&Feeders> {
        Some(&self.feeders)
    }

    fn check_rows(&self, rows: &RecordBatch) -> Result<()> {
        self.rule.check(rows)
    }

    fn deduplicates(&self) -> bool {
        self.schema.settings.non_replicated_deduplication_window > 0
    }

    fn parts(self: Arc<Self>) -> Option<Arc<Table>> {
        Some(self)
    }

    fn keeps_marks(&self) -> bool {
        true
    }
}
