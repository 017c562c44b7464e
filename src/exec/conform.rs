//! Gives one table's rows the columns of another.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{Field, FieldRef, SchemaRef};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
    SortOrderPushdownResult,
};
use futures::StreamExt;

use super::node::{Pin, node_methods};
use crate::error::{Result, bail};
use crate::types::{ColumnType, Overflow, batch_of, cast, convert, default_of_field, plain_type};

/// Whether `values` can go from `from` to `to` as they are. A conversion goes by way of ClickHouse's types, which can
/// say less than Arrow's: a `Date64` would lose its time of day.
pub(crate) fn fits(values: &ArrayRef, from: &Field, to: &Field) -> bool {
    plain_type(from.data_type()) == plain_type(to.data_type())
        && ColumnType::of(from).kind == ColumnType::of(to).kind
        && (to.is_nullable() || values.logical_null_count() == 0)
}

/// Matches columns by name. One that is missing is NULL, or else zero if it `may_be_zero`.
pub(crate) fn conform(rows: &RecordBatch, schema: &SchemaRef, may_be_zero: bool) -> Result<RecordBatch> {
    let column = |field: &FieldRef| {
        let values = match rows.schema_ref().column_with_name(field.name()) {
            Some((position, same)) if same == &**field => return Ok(Arc::clone(rows.column(position))),
            Some((position, given)) if fits(rows.column(position), given, field) => {
                Arc::clone(rows.column(position))
            }
            Some((position, given)) => convert(
                rows.column(position),
                &ColumnType::of(given),
                &ColumnType::of(field),
                Overflow::Refuse,
            )?,
            None if field.is_nullable() => new_null_array(field.data_type(), rows.num_rows()),
            None if may_be_zero => default_of_field(field)?.to_array_of_size(rows.num_rows())?,
            None => bail!(Invalid, "the destination needs it, and the buffer lacks it"),
        };
        cast(&values, field.data_type())
    };
    let named =
        |field: &FieldRef| column(field).map_err(|error| error.at(format_args!("column {}", field.name())));
    batch_of(schema, schema.fields().iter().map(named).collect::<Result<_>>()?, rows.num_rows())
}

/// Unlike a projection, it gives exactly the fields of its schema, as a union needs.
#[derive(Debug)]
pub(crate) struct ConformExec {
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
    pub pin: Option<Pin>,
}

impl ConformExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, schema: SchemaRef) -> Self {
        let partitions = Partitioning::UnknownPartitioning(input.output_partitioning().partition_count());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitions,
            input.pipeline_behavior(),
            input.boundedness(),
        );
        let properties = if input.schema() == *properties.eq_properties.schema() {
            Arc::clone(input.properties())
        } else {
            Arc::new(properties)
        };
        Self { input, properties, pin: None }
    }

    fn with_input(&self, input: Arc<dyn ExecutionPlan>) -> Self {
        Self { pin: self.pin.clone(), ..Self::new(input, self.schema()) }
    }

    /// `input` unchanged, with the same pin.
    pub fn pinning(&self, input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        let schema = input.schema();
        Arc::new(Self { pin: self.pin.clone(), ..Self::new(input, schema) })
    }

    /// Whether it is there only for its pin. Orders, limits and filters then pass through it.
    pub fn changes_nothing(&self) -> bool {
        self.input.schema() == self.schema()
    }
}

impl DisplayAs for ConformExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for ConformExec {
    node_methods!(parent "ConformExec");

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![self.changes_nothing()]
    }

    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        let is_ordered = self.changes_nothing() && self.input.output_ordering().is_some();
        Some(Arc::new(self.with_input(self.input.with_fetch(fetch).filter(|_| is_ordered)?)))
    }

    fn try_pushdown_sort(
        &self,
        order: &[PhysicalSortExpr],
    ) -> DataFusionResult<SortOrderPushdownResult<Arc<dyn ExecutionPlan>>> {
        if !self.changes_nothing() {
            return Ok(SortOrderPushdownResult::Unsupported);
        }
        Ok(self.input.try_pushdown_sort(order)?.map(|input| Arc::new(self.with_input(input)) as _))
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> DataFusionResult<FilterDescription> {
        match self.changes_nothing() {
            true => FilterDescription::from_children(filters, &self.children()),
            false => Ok(FilterDescription::all_unsupported(&filters, &self.children())),
        }
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let schema = self.schema();
        let batches =
            self.input.execute(partition, context)?.map(move |batch| Ok(conform(&batch?, &schema, true)?));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
