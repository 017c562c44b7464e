//! A table of parts as a [`Storage`].

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::Field;

use super::insert::insert;
use super::scan::{PartsSnapshot, virtual_fields};
use super::table::Table;
use crate::engine::{Insert, Snapshot, Storage};
use crate::environment::Environment;
use crate::error::Result;
use crate::schema::Definition;

#[async_trait]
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

    async fn read(self: Arc<Self>) -> Result<Arc<dyn Snapshot>> {
        Ok(Arc::new(PartsSnapshot { manifest: self.snapshot().await?, table: self }))
    }

    async fn write(self: Arc<Self>, rows: Insert) -> Result<u64> {
        insert(&self, rows).await
    }

    fn keeps_marks(&self) -> bool {
        true
    }
}
