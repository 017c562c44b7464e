//! Scans of rows that are in memory.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::stream;

use super::filter::{Step, passing};
use crate::error::Result;
use crate::functions::evaluator;
use crate::schema::{Definition, Settings};
use crate::storage::Millis;

/// Some rows, whose columns may be dear to get.
pub(super) trait Chunk: Debug + Send + Sync + 'static {
    fn rows(&self) -> usize;

    fn read(&self, schema: &SchemaRef) -> Result<RecordBatch>;
}

/// Rows as they were inserted, which may have been under other columns.
#[derive(Debug)]
pub(super) struct Buffered {
    pub rows: RecordBatch,
    pub definition: Arc<Definition>,
    pub now: Millis,
}

impl Chunk for Buffered {
    fn rows(&self) -> usize {
        self.rows.num_rows()
    }

    fn read(&self, schema: &SchemaRef) -> Result<RecordBatch> {
        self.definition.columns.adapt(&self.rows, schema, self.now)
    }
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
    let (output, steps) =
        (schema_of(definition, columns)?, Arc::from(Step::plan(&filters, schema.fields())?));
    let partition = |number| {
        let chunks = chunks.iter().skip(number).step_by(count).cloned().collect();
        Arc::new(Partition {
            read: Arc::clone(&schema),
            output: Arc::clone(&output),
            steps: Arc::clone(&steps),
            chunks,
        }) as _
    };
    let exec = StreamingTableExec::try_new(
        Arc::clone(&output),
        (0..count).map(partition).collect(),
        None,
        [],
        false,
        None,
    )?;
    Ok(Arc::new(exec))
}

#[derive(Debug)]
struct Partition {
    /// The output's columns, and then those that only the steps need.
    read: SchemaRef,
    output: SchemaRef,
    steps: Arc<[Step]>,
    chunks: Vec<Arc<dyn Chunk>>,
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.output
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        // Slices this small stay in the processor's cache from one operator to the next.
        let (schema, size) = (Arc::clone(&self.read), context.session_config().batch_size().min(16 << 10));
        let batches = self.chunks.clone().into_iter().flat_map(move |chunk| match chunk.read(&schema) {
            Ok(rows) => (0..rows.num_rows())
                .step_by(size)
                .map(|at| Ok(rows.slice(at, size.min(rows.num_rows() - at))))
                .collect(),
            Err(error) => vec![Err(error.into())],
        });
        let (steps, output) = (Arc::clone(&self.steps), Arc::clone(&self.output));
        let batches =
            batches.map(
                move |rows: DataFusionResult<RecordBatch>| {
                    if steps.is_empty() { rows } else { Ok(passing(&rows?, &steps, &output)?) }
                },
            );
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.output), stream::iter(batches)))
    }
}
