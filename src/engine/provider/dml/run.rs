//! The plan of a statement whose one row is a count. Nothing changes until it runs, so `EXPLAIN` is safe.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::TryFutureExt;
use futures::future::BoxFuture;

use crate::error::{Result, error};

type Work =
    dyn Fn(SendableRecordBatchStream, Arc<TaskContext>) -> BoxFuture<'static, Result<u64>> + Send + Sync;

struct Run {
    name: String,
    /// Of its input.
    schema: SchemaRef,
    work: Box<Work>,
}

/// A plan that gives `work` the rows of `input`, which are checked against `schema`.
pub(super) fn with_input(
    name: impl Into<String>,
    input: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    work: Box<Work>,
) -> Arc<dyn ExecutionPlan> {
    Arc::new(DataSinkExec::new(input, Arc::new(Run { name: name.into(), schema, work }), None))
}

pub(super) fn without_input(
    name: &str,
    work: impl Fn() -> BoxFuture<'static, Result<u64>> + Send + Sync + 'static,
) -> Arc<dyn ExecutionPlan> {
    let schema = Arc::new(Schema::empty());
    with_input(name, Arc::new(EmptyExec::new(Arc::clone(&schema))), schema, Box::new(move |_, _| work()))
}

pub(super) fn session_state(session: &dyn Session) -> Result<Arc<SessionState>> {
    let state = session.as_any().downcast_ref().cloned().map(Arc::new);
    state.ok_or_else(|| error!(Unsupported, "this needs DataFusion's own SessionState"))
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl DisplayAs for Run {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl DataSink for Run {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn write_all<'a, 'b, 'f>(
        &'a self,
        rows: SendableRecordBatchStream,
        context: &'b Arc<TaskContext>,
    ) -> BoxFuture<'f, DataFusionResult<u64>>
    where
        'a: 'f,
        'b: 'f,
        Self: 'f,
    {
        Box::pin((self.work)(rows, Arc::clone(context)).err_into())
    }
}
