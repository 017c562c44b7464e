//! A table of parts as a [`Storage`].

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use futures::future::BoxFuture;

use super::insert::stage;
use super::part::virtual_fields;
use super::scan::PartsSnapshot;
use super::table::Table;
use crate::engine::insert::{Feeders, Insert, Staged, Staging};
use crate::engine::provider::{QueryId, Snapshot, Storage};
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

    fn staging(self: Arc<Self>) -> Option<Arc<dyn Staging>> {
        Some(self)
    }

    fn keeps_marks(&self) -> bool {
        true
    }
}

impl Staging for Table {
    fn stage(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<Box<dyn Staged>>> {
        Box::pin(async move { Ok(Box::new(stage(&self, insert).await?) as _) })
    }
}

impl Table {
    /// `None` for an engine that keeps no parts.
    pub fn behind(storage: &Arc<dyn Storage>) -> Option<Arc<Self>> {
        (Arc::clone(storage) as Arc<dyn Any + Send + Sync>).downcast().ok()
    }
}
