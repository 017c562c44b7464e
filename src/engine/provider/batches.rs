//! Scans of rows that are in memory.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::stream;

use crate::error::Result;
use crate::exec::{Pin, Step, leaf_properties, needed, node_methods, passing, spread, yielding};
use crate::schema::{Definition, Settings};
use crate::storage::Millis;
use crate::types::{dictionary_capacity, sliced};

/// Some rows, whose columns may be dear to get.
pub(crate) trait Chunk: Debug + Send + Sync + 'static {
    fn rows(&self) -> usize;

    fn read(&self, schema: &SchemaRef) -> Result<RecordBatch>;
}

/// Rows as they were inserted, which may have been under other columns.
#[derive(Debug)]
struct Buffered {
    rows: RecordBatch,
    definition: Arc<Definition>,
    now: Millis,
}

/// The chunks of rows that are not yet in their table. Each fits an array of the columns' declared types.
pub(crate) fn buffered(
    rows: Vec<RecordBatch>,
    definition: &Arc<Definition>,
    now: Millis,
) -> Vec<Arc<dyn Chunk>> {
    let capacities =
        definition.columns.iter().filter_map(|column| dictionary_capacity(column.field().data_type()));
    let size = if rows.is_empty() { None } else { capacities.min() };
    let slices = rows.into_iter().flat_map(|rows| sliced(rows, size.unwrap_or(usize::MAX)));
    slices.map(|rows| Arc::new(Buffered { rows, definition: Arc::clone(definition), now }) as _).collect()
}

impl Chunk for Buffered {
    fn rows(&self) -> usize {
        self.rows.num_rows()
    }

    fn read(&self, schema: &SchemaRef) -> Result<RecordBatch> {
        self.definition.columns.adapt(&self.rows, schema, self.now)
    }
}

pub(crate) fn schema_of(definition: &Definition, names: &[&str]) -> Result<SchemaRef> {
    let fields =
        names.iter().map(|name| Ok(definition.columns.find(name)?.field())).collect::<Result<Vec<_>>>()?;
    Ok(Arc::new(Schema::new_with_metadata(fields, definition.metadata.clone().into_iter().collect())))
}

/// One partition reads the chunks in order.
pub(crate) fn scan(
    chunks: Vec<Arc<dyn Chunk>>,
    definition: &Definition,
    state: &dyn Session,
    columns: &[&str],
    filters: Vec<Expr>,
) -> Result<Arc<dyn ExecutionPlan>> {
    scan_pinned(chunks, definition, state, columns, filters, None)
}

pub(crate) fn scan_pinned(
    chunks: Vec<Arc<dyn Chunk>>,
    definition: &Definition,
    state: &dyn Session,
    columns: &[&str],
    filters: Vec<Expr>,
    pin: Option<Pin>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (schema, rows) =
        (schema_of(definition, &needed(columns, &filters))?, chunks.iter().map(|chunk| chunk.rows()).sum());
    Settings::of(state.config()).check_rows_to_read(rows)?;
    let properties = leaf_properties(
        EquivalenceProperties::new(schema_of(definition, columns)?),
        spread::partitions(rows, state.config()),
    );
    let steps = Step::plan(&filters, schema.fields())?.into();
    Ok(Arc::new(MemoryScanExec { rows, read: schema, steps, chunks, properties, _pin: pin }))
}

#[derive(Debug)]
pub(crate) struct MemoryScanExec {
    /// Before any are filtered out.
    pub rows: usize,
    /// The output's columns, and then those that only the steps need.
    read: SchemaRef,
    steps: Arc<[Step]>,
    chunks: Vec<Arc<dyn Chunk>>,
    properties: Arc<PlanProperties>,
    _pin: Option<Pin>,
}

impl DisplayAs for MemoryScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let columns: Vec<_> = self.read.fields().iter().map(|field| field.name().as_str()).collect();
        write!(f, "MemoryScanExec: rows={}, columns=[{}]", self.rows, columns.join(", "))
    }
}

impl ExecutionPlan for MemoryScanExec {
    node_methods!(leaf "MemoryScanExec");

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(self.rows))))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        // Slices this small stay in the processor's cache from one operator to the next.
        let (schema, size) = (Arc::clone(&self.read), context.session_config().batch_size().min(16 << 10));
        let batches = self
            .chunks
            .clone()
            .into_iter()
            .skip(partition)
            .step_by(self.properties.partitioning.partition_count())
            .flat_map(move |chunk| match chunk.read(&schema) {
                Ok(rows) => sliced(rows, size).map(Ok).collect(),
                Err(error) => vec![Err(error.into())],
            });
        let (steps, output) = (Arc::clone(&self.steps), self.schema());
        let batches =
            batches.map(
                move |rows: DataFusionResult<RecordBatch>| {
                    if steps.is_empty() { rows } else { Ok(passing(&rows?, &steps, &output)?) }
                },
            );
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), yielding(stream::iter(batches)))))
    }
}
