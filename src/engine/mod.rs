//! The table engines. They know nothing of SQL statements.

mod any;
mod batches;
pub(crate) mod buffer;
mod draft;
mod insert;
mod log;
pub(crate) mod memory;
pub(crate) mod merge_tree;
mod null;
mod sink;
mod view;

use std::fmt::Debug;
use std::sync::Arc;

pub(crate) use any::AnyTable;
use async_trait::async_trait;
use datafusion::arrow::datatypes::Field;
use datafusion::catalog::Session;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
pub use insert::Insert;
pub use log::{Log, LogBuilder};
pub use null::Null;
pub(crate) use view::View;

use crate::environment::Environment;
use crate::error::Result;
use crate::schema::Definition;

/// What an engine does. A [`View`] makes a `TableProvider` of it.
#[async_trait]
pub(crate) trait Storage: Debug + Send + Sync + 'static {
    fn definition(&self) -> &Definition;

    fn environment(&self) -> &Environment;

    fn virtual_fields(&self) -> Vec<Field> {
        vec![]
    }

    async fn read(self: Arc<Self>) -> Result<Arc<dyn Snapshot>>;

    /// Adds all of the rows or none, and gives their number.
    async fn write(self: Arc<Self>, insert: Insert) -> Result<u64>;

    /// Whether it honours [`Insert::with_mark`].
    fn keeps_marks(&self) -> bool {
        false
    }
}

#[async_trait]
pub(crate) trait Snapshot: Debug + Send + Sync {
    /// The rows that pass all of `filters`. They and `columns` name stored and virtual columns.
    async fn scan(
        &self,
        state: &dyn Session,
        columns: &[&str],
        filters: Vec<Expr>,
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>>;

    /// The highest sequence number of `writer` that it holds.
    fn mark(&self, _writer: &str) -> Option<u64> {
        None
    }
}
