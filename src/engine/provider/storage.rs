//! What an engine has to do.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use datafusion::catalog::Session;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use super::pins::QueryId;
use super::request::{Modifiers, Request};
use crate::engine::insert::{Feeders, Insert, Staging};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::{Definition, Merging};

/// What an engine does. A [`View`](super::View) makes a `TableProvider` of it.
pub(crate) trait Storage: Any + Debug + Send + Sync {
    fn definition(&self) -> &Definition;

    fn environment(&self) -> &Environment;

    fn virtual_fields(&self) -> Vec<Field> {
        vec![]
    }

    /// Its rows now, or as `query` has seen them before.
    fn read(self: Arc<Self>, query: Option<QueryId>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>>;

    /// Adds all of the rows or none, and gives their number.
    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<u64>>;

    fn check(&self, modifiers: &Modifiers) -> Result<()> {
        if modifiers.sample.is_some() && self.definition().sample_by.is_none() {
            bail!(Invalid, "SAMPLE needs a table with SAMPLE BY");
        }
        if modifiers.is_final && self.definition().merging == Merging::Ordinary {
            bail!(
                Invalid,
                "a {} table keeps every row, so it takes no FINAL",
                self.definition().engine_name()
            );
        }
        Ok(())
    }

    fn staging(self: Arc<Self>) -> Option<Arc<dyn Staging>> {
        None
    }

    /// Whether the engine takes `rows`, which have all the stored columns.
    fn check_rows(&self, _rows: &RecordBatch) -> Result<()> {
        Ok(())
    }

    fn feeders(&self) -> Option<&Feeders> {
        None
    }

    /// Whether it drops an insert that it has seen before.
    fn deduplicates(&self) -> bool {
        false
    }

    /// Whether it honours [`Insert::with_mark`].
    fn keeps_marks(&self) -> bool {
        false
    }
}

pub(crate) trait Snapshot: Any + Debug + Send + Sync {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>>;

    /// The highest sequence number of `writer` that it holds.
    fn mark(&self, _writer: &str) -> Option<u64> {
        None
    }
}
