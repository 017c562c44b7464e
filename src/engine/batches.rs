//! Scans of rows that are in memory.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::stream;

use crate::error::Result;
use crate::functions::evaluator;
use crate::schema::{Definition, Settings};

/// Some rows, whose columns may be dear to get.
pub(super) trait Chunk: Debug + Send + Sync + 'static {
    fn rows(&self) -> usize;

    fn read(&self, schema: &SchemaRef) -> Result<RecordBatch>;
}

/// `columns`, and then the others that `filters` use.
pub(super) fn needed<'a>(columns: &[&'a str], filters: &'a [Expr]) -> Vec<&'a str> {
    let mut names = columns.to_vec();
    for used in filters.iter().flat_map(Expr::column_refs) {
        if !names.contains(&used.name.as_str()) {
            names.push(&used.name);
        }
    }
    names
}

pub(super) fn schema_of(definition: &Definition, names: &[&str]) -> Result<SchemaRef> {
    let fields =
        names.iter().map(|name| Ok(definition.columns.find(name)?.field())).collect::<Result<Vec<_>>>()?;
    Ok(Arc::new(Schema::new_with_metadata(fields, definition.metadata.clone().into_iter().collect())))
}

/// The first `columns` of the rows of `input` that pass `filters`.
pub(super) fn filtered(
    input: Arc<dyn ExecutionPlan>,
    columns: usize,
    filters: Vec<Expr>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(filter) = conjunction(filters) else { return Ok(input) };
    let filter = evaluator(&filter, &DFSchema::try_from(input.schema())?)?;
    Ok(Arc::new(
        FilterExecBuilder::new(filter, input).apply_projection(Some((0..columns).collect()))?.build()?,
    ))
}

/// One partition reads the chunks in order.
pub(super) fn scan(
    chunks: Vec<Arc<dyn Chunk>>,
    definition: &Definition,
    state: &dyn Session,
    columns: &[&str],
    filters: Vec<Expr>,
) -> Result<Arc<dyn ExecutionPlan>> {
    const PARTITION_ROWS: usize = 32 << 10;
    let (schema, rows) =
        (schema_of(definition, &needed(columns, &filters))?, chunks.iter().map(|chunk| chunk.rows()).sum());
    Settings::of(state.config()).check_rows_to_read(rows)?;
    let count = (rows / PARTITION_ROWS).clamp(1, state.config().target_partitions().max(1));
    let partition = |number| {
        let chunks = chunks.iter().skip(number).step_by(count).cloned().collect();
        Arc::new(Partition { schema: Arc::clone(&schema), chunks }) as _
    };
    let exec = StreamingTableExec::try_new(
        Arc::clone(&schema),
        (0..count).map(partition).collect(),
        None,
        [],
        false,
        None,
    )?;
    filtered(Arc::new(exec), columns.len(), filters)
}

#[derive(Debug)]
struct Partition {
    schema: SchemaRef,
    chunks: Vec<Arc<dyn Chunk>>,
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        // Slices this small stay in the processor's cache from one operator to the next.
        let (schema, size) = (Arc::clone(&self.schema), context.session_config().batch_size().min(16 << 10));
        let batches = self.chunks.clone().into_iter().flat_map(move |chunk| match chunk.read(&schema) {
            Ok(rows) => (0..rows.num_rows())
                .step_by(size)
                .map(|at| Ok(rows.slice(at, size.min(rows.num_rows() - at))))
                .collect(),
            Err(error) => vec![Err(error.into())],
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), stream::iter(batches)))
    }
}
