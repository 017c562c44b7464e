//! Scans of rows that are in memory.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Statistics};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::filter::FilterExecBuilder;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::stream;

use super::filter::{Step, passing};
use super::merge_tree::scan::spread;
use super::pins::Pin;
use crate::error::Result;
use crate::functions::UsesColumns;
use crate::functions::evaluator;
use crate::schema::{Definition, Settings};
use crate::storage::Millis;
use crate::types::sliced;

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
    for used in filters.iter().flat_map(Expr::columns) {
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
    scan_pinned(chunks, definition, state, columns, filters, None)
}

pub(super) fn scan_pinned(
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
    let properties = PlanProperties::new(
        EquivalenceProperties::new(schema_of(definition, columns)?),
        Partitioning::UnknownPartitioning(spread::partitions(rows, state.config())),
        EmissionType::Incremental,
        Boundedness::Bounded,
    );
    let steps = Step::plan(&filters, schema.fields())?.into();
    Ok(Arc::new(MemoryScanExec {
        rows,
        read: schema,
        steps,
        chunks,
        properties: Arc::new(properties),
        _pin: pin,
    }))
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
    fn name(&self) -> &str {
        "MemoryScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![]
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DataFusionResult<TreeNodeRecursion>,
    ) -> DataFusionResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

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
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::iter(batches))))
    }
}
