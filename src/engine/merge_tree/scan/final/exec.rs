//! FINAL as a node of DataFusion's physical plan.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::borders::Borders;
use super::key_ranges::KeyRange;
use crate::engine::merge_tree::fold::{Merger, Pass};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::scan::plan::{GRANULES_SCANNED, Pruning};
use crate::engine::merge_tree::scan::read::{Reading, merge_task_rows};
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::write::WriteSizes;
use crate::error::{Error, Result, error};
use crate::exec::{leaf_properties, node_methods, passing, yielding};
use crate::schema::Settings;
use crate::storage::limit_of;
use crate::types::{batch_of, cast, dictionary_capacity, sliced};

/// A key range, and the rows of a Buffer that go with it, by partition.
pub(super) type Job = (KeyRange, Vec<(Arc<str>, RecordBatch)>);

#[derive(Debug)]
pub(crate) struct Folded {
    pub jobs: Vec<Job>,
    pub borders: Borders,
    pub table: Arc<Table>,
    /// The columns that come out of the merge first, and then those that only it needs.
    pub reading: Arc<Reading>,
    /// What is done to the merged rows.
    pub after: Reading,
    /// Those before the merge, and those after it.
    pub filters: [Vec<Expr>; 2],
    pub pruning: Pruning,
    pub rows: usize,
    pub settings: Settings,
    /// Keeps the parts from being collected.
    pub _snapshot: Arc<Manifest>,
}

#[derive(Clone, Debug)]
pub(crate) struct FinalExec {
    pub folded: Arc<Folded>,
    properties: Arc<PlanProperties>,
    pub(super) metrics: ExecutionPlanMetricsSet,
}

impl Folded {
    fn merger(
        &self,
        (key_range, pending): &Job,
        streams: usize,
        sizes: WriteSizes,
        scanned: &Count,
    ) -> Result<Merger> {
        let stored = key_range.parts.iter().map(|part| {
            let stored = &part.reader.part;
            let task_rows = merge_task_rows(stored, key_range.parts.len() * streams, sizes);
            (&stored.name.partition_id, self.borders.stream(part, &self.reading, task_rows, scanned))
        });
        let mut inputs: Vec<_> = stored
            .chain(pending.iter().map(|(id, rows)| (id, stream::iter([Ok(rows.clone())]).boxed())))
            .collect();
        inputs.sort_by_key(|(id, _)| *id);
        let inputs = inputs.into_iter().map(|(_, input)| input).collect();
        let mut merger = Merger::new(
            inputs,
            &self.reading.output,
            &self.reading.schema.sorting_key,
            Arc::clone(&self.table.rule),
            Pass::Final,
            self.after.sources.len(),
        )?;
        merger.bounds.clone_from(&key_range.bounds);
        let row_bytes = key_range.parts.iter().map(|part| part.row_bytes(&self.reading)).max();
        merger.limit_window(sizes.window_bytes(), row_bytes.unwrap_or(1));
        Ok(merger)
    }

    /// Merged rows in their declared types, filtered.
    fn finish(&self, rows: &RecordBatch, batch_rows: usize) -> Vec<Result<RecordBatch>> {
        let Reading { sources, steps, output, .. } = &self.after;
        let declared =
            Arc::new(Schema::new(sources.iter().map(|source| Arc::clone(&source.field)).collect::<Vec<_>>()));
        let size = declared
            .fields()
            .iter()
            .filter_map(|field| dictionary_capacity(field.data_type()))
            .fold(batch_rows, usize::min);
        let finish = |rows: RecordBatch| {
            let columns = declared
                .fields()
                .iter()
                .map(|field| cast(rows.column(rows.schema_ref().index_of(field.name())?), field.data_type()));
            passing(&batch_of(&declared, columns.collect::<Result<_>>()?, rows.num_rows())?, steps, output)
        };
        sliced(rows.clone(), size).map(finish).collect()
    }
}

impl FinalExec {
    pub fn new(folded: Folded, partitions: usize, metrics: ExecutionPlanMetricsSet) -> Self {
        let properties =
            leaf_properties(EquivalenceProperties::new(Arc::clone(&folded.after.output)), partitions);
        Self { folded: Arc::new(folded), properties, metrics }
    }

    /// A new count of granules among its metrics.
    pub fn scanned(&self) -> Count {
        MetricBuilder::new(&self.metrics).global_counter(GRANULES_SCANNED)
    }
}

impl DisplayAs for FinalExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let Folded { jobs, pruning, filters, reading, .. } = &*self.folded;
        let columns: Vec<_> = reading.output.fields().iter().map(|field| field.name().as_str()).collect();
        write!(f, "FinalExec: {pruning}, layers={}, columns=[{}]", jobs.len(), columns.join(", "))?;
        conjunction(filters.concat())
            .map_or(Ok(()), |filter| write!(f, ", filter=[{}]", filter.human_display()))
    }
}

impl ExecutionPlan for FinalExec {
    node_methods!(leaf "FinalExec");

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        self.folded.settings.check_rows_to_read(self.folded.rows)?;
        let (folded, count, batch_rows) = (
            Arc::clone(&self.folded),
            self.properties.partitioning.partition_count(),
            context.session_config().batch_size(),
        );
        let (jobs, scanned) = (folded.jobs.iter().skip(partition).step_by(count), self.scanned());
        let sizes = WriteSizes::within(limit_of(context.memory_pool()));
        let merger = |job: &Job| {
            let bytes = job.0.held_bytes(&folded.reading, count, sizes);
            folded.merger(job, count, sizes, &scanned).map(|merger| (merger, job.0.parts.len(), bytes))
        };
        let mergers = jobs.map(merger).collect::<Result<Vec<_>>>()?;
        let next = async |(mut merger, memory): (Merger, MemoryReservation)| {
            tokio::task::consume_budget().await;
            Ok::<_, Error>(merger.next().await?.map(|rows| (rows, (merger, memory))))
        };
        let start = move |(merger, parts, bytes)| {
            let memory =
                MemoryConsumer::new(format!("FINAL of {parts} parts")).register(context.memory_pool());
            memory.try_grow(bytes).map_err(|error| {
                let advice = "merge them with OPTIMIZE, or read fewer columns";
                error!(Limit, "{}; {advice}", error.message()).named("MEMORY_LIMIT_EXCEEDED")
            })?;
            Ok::<_, Error>(stream::try_unfold((merger, memory), next))
        };
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let merged = stream::iter(mergers).map(start).try_flatten();
        let batches = merged.map_ok(move |rows| stream::iter(folded.finish(&rows, batch_rows))).try_flatten();
        let counted = batches.inspect_ok(move |rows| metrics.record_output(rows.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), yielding(counted.err_into()))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        Ok(Arc::new(
            Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(self.folded.rows)),
        ))
    }
}
