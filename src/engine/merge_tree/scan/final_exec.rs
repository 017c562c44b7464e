//! FINAL: the rows as they would be after merging everything.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::{concat_batches, filter_record_batch};
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ident};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::borders::Borders;
use super::exec::{GRANULES_SCANNED, MergeTreeExec};
use super::key_ranges::{self, KeyRange};
use super::merged::merge_task_rows;
use super::plan::{Pruned, Pruners, Pruning, Scan};
use super::snapshot::{PartsSnapshot, Prepared};
use super::source::dictionary_capacity;
use super::task::{PartRanges, Reading};
use super::{candidates, spread};
use crate::engine::Request;
use crate::engine::batches::needed;
use crate::engine::filter::{in_terms_of, is_plain, passing};
use crate::engine::merge_tree::Table;
use crate::engine::merge_tree::fold::{Merger, Pass};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::Partition;
use crate::engine::merge_tree::sort::split_and_sort;
use crate::error::{Error, Result};
use crate::functions::evaluate;
use crate::schema::{Column, Key, Settings};
use crate::types::{batch_of, cast, sliced};

/// Fewer rows than this are not worth another thread.
const MIN_RANGE_ROWS: usize = 64 << 10;

/// A key range, and the rows of a Buffer that go with it, by partition.
pub(super) type Job = (KeyRange, Vec<(Arc<str>, RecordBatch)>);

#[derive(Debug)]
pub(super) struct Folded {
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
pub(super) struct FinalExec {
    pub folded: Arc<Folded>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

/// The filters that take or leave all the rows of a key together, and can go first, and then the others.
fn split(filters: &[Expr], fixed: usize, key: &Key) -> (Vec<Expr>, Vec<Expr>) {
    let (mut early, mut late) = (filters[..fixed].to_vec(), vec![]);
    for filter in &filters[fixed..] {
        let is_on_key = in_terms_of(filter, &key.exprs, &key.exprs).is_some();
        // An earlier filter may guard this one.
        if is_on_key && (late.is_empty() || is_plain(filter)) { &mut early } else { &mut late }
            .push(filter.clone());
    }
    (early, late)
}

impl PartsSnapshot {
    pub(super) async fn scan_final(
        &self,
        state: &dyn Session,
        prepared: Prepared<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Prepared { request, fixed, sample_factor, settings, counters, metrics, .. } = prepared;
        let (schema, rule, threads) =
            (&self.table.schema, &self.table.rule, state.config().target_partitions().max(1));
        let (key, filters) = (&schema.sorting_key, &request.filters);
        let (early, late) = split(filters, fixed, key);
        let are_partitions_apart = settings.do_not_merge_across_partitions_select_final
            || schema.partition_key.columns().iter().all(|name| key.exprs.contains(&ident(*name)));
        let pruners = Pruners {
            partitions: if are_partitions_apart { filters } else { &early },
            keys: filters,
            rows: &early,
            sample_factor,
        };
        let mut pruned = pruners.prune(&self.table, &self.manifest, &settings, &counters).await?;
        // No index tells of a Buffer's rows, nor so of the stored rows that could replace them.
        if request.pending.iter().all(|rows| rows.num_rows() == 0) {
            candidates::narrow(&mut pruned, &late, &self.table, are_partitions_apart, &settings).await?;
        }
        let Pruned { parts, pruning, indexes } = pruned;
        settings.check_indexes_used(&indexes.iter().map(String::as_str).collect::<Vec<_>>())?;
        let rows: usize = parts.iter().map(PartRanges::rows).sum();

        let mut names = needed(request.columns, &late);
        for name in key.columns().into_iter().chain(rule.inputs()) {
            names.extend((!names.contains(&name)).then_some(name));
        }
        let reading = Arc::new(Reading::plain(schema, &names, &early, settings.use_uncompressed_cache)?);

        let mut scopes = BTreeMap::<Option<Arc<str>>, (Vec<_>, Vec<_>)>::new();
        let scope = |id: &Arc<str>| are_partitions_apart.then(|| Arc::clone(id));
        for mut part in parts {
            part.settled.clear();
            scopes.entry(scope(&part.reader.part.name.partition_id)).or_default().0.push(part);
        }
        let mut pending = concat_batches(&schema.plain, &request.pending)?;
        if let Some(filter) = conjunction(early.clone()).filter(|_| pending.num_rows() > 0) {
            let declared = schema.columns().adapt(
                &pending,
                &schema.columns().schema(Column::is_stored),
                self.table.environment.now(),
            )?;
            pending = filter_record_batch(&pending, evaluate(&filter, &declared)?.as_boolean())?;
        }
        rule.check(&pending)?;
        for rows in split_and_sort(&pending, schema, None, 0)? {
            let id = Partition::of_rows(&rows, schema)?.id;
            let rows = schema.columns().adapt(&rows, &reading.output, self.table.environment.now())?;
            scopes.entry(scope(&id)).or_default().1.push((id, rows));
        }
        let (mut lone, mut jobs, workers) = (vec![], vec![], spread::workers(rows, state.config()));
        for (parts, pending) in scopes.into_values() {
            let (own, key_ranges) = key_ranges::cut(
                parts,
                key,
                !pending.is_empty(),
                rows.div_ceil(threads * 2 * workers.unwrap_or(1)).max(MIN_RANGE_ROWS),
            )?;
            lone.extend(own);
            jobs.extend(key_ranges.into_iter().map(|key_range| (key_range, pending.clone())));
        }

        let mut inputs = Vec::<Arc<dyn ExecutionPlan>>::new();
        if jobs.is_empty() || !lone.is_empty() {
            let mut pruning = pruning.clone();
            pruning.record_ranges("needs_no_merge", &lone);
            let filters = rule.standing(schema.columns())?.into_iter().chain(filters.clone()).collect();
            let scan = Scan::new(
                &self.table,
                Arc::clone(&self.held),
                Pruned { parts: lone, pruning, indexes },
                Request { filters, ..request.clone() },
                0,
                &settings,
            )
            .await?;
            let partitions = spread::partitions(scan.rows, state.config());
            inputs.push(Arc::new(MergeTreeExec::new(
                scan,
                partitions,
                if jobs.is_empty() { metrics.clone() } else { Default::default() },
            )));
        }
        if !jobs.is_empty() {
            let after = Reading::new(schema, request.columns, &late)?;
            let partitions = spread::partitions(rows, state.config())
                .min(jobs.len().max(if workers.is_some() { 2 } else { 1 }));
            let folded = Folded {
                borders: Borders::between(jobs.iter().map(|(key_range, _)| key_range)),
                jobs,
                reading,
                table: Arc::clone(&self.table),
                after,
                filters: [early, late],
                pruning,
                rows,
                settings,
                _snapshot: Arc::clone(&self.held),
            };
            inputs.push(Arc::new(FinalExec::new(folded, partitions, metrics)));
        }
        Ok(UnionExec::try_new(inputs)?)
    }
}

impl Folded {
    fn merger(&self, (key_range, pending): &Job, streams: usize, scanned: &Count) -> Result<Merger> {
        let stored = key_range.parts.iter().map(|part| {
            let stored = &part.reader.part;
            let task_rows = merge_task_rows(stored, key_range.parts.len() * streams);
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
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&folded.after.output)),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { folded: Arc::new(folded), properties: Arc::new(properties), metrics }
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
    fn name(&self) -> &str {
        "FinalExec"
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
        let mergers = jobs.map(|job| folded.merger(job, count, &scanned)).collect::<Result<Vec<_>>>()?;
        let next = async |mut merger: Merger| {
            tokio::task::consume_budget().await;
            Ok::<_, Error>(merger.next().await?.map(|rows| (rows, merger)))
        };
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let merged = stream::iter(mergers).flat_map(move |merger| stream::try_unfold(merger, next));
        let batches = merged.map_ok(move |rows| stream::iter(folded.finish(&rows, batch_rows))).try_flatten();
        let counted = batches.inspect_ok(move |rows| metrics.record_output(rows.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counted.err_into())))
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
