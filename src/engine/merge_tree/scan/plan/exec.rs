//! The scan as a node of DataFusion's physical plan.

use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::stats::Precision;
use datafusion::common::{ScalarValue, Statistics};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::{EquivalenceProperties, LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterPushdownPhase, FilterPushdownPropagation, PushedDown,
};
use datafusion::physical_plan::limit::LimitStream;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SortOrderPushdownResult, StatisticsArgs,
};
use futures::TryStreamExt;

use super::dynamic::DynamicFilters;
use super::scan::Scan;
use super::top::Top;
use crate::engine::merge_tree::scan::read::Source;
use crate::error::Result;
use crate::exec::{Estimate, JoinKeys, leaf_properties, node_methods};
use crate::types::{dictionary_capacity, integers};

pub(crate) const GRANULES_SCANNED: &str = "granules_scanned";

#[derive(Clone, Debug)]
pub(crate) struct MergeTreeExec {
    pub scan: Arc<Scan>,
    /// A prefix of the sorting key, or its reverse, that each partition keeps to.
    pub order: Option<LexOrdering>,
    /// The rows at which each partition of an ordered read stops.
    pub fetch: Option<usize>,
    pub top: Option<Top>,
    /// Without an order: whether to begin at the end of each part.
    pub prefers_reverse: bool,
    pub dynamic: DynamicFilters,
    pub properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    pub(super) granules: Count,
    /// The rows of the granules that it has begun to read.
    pub(super) rows_read: Count,
}

impl MergeTreeExec {
    pub fn new(scan: Scan, partitions: usize, metrics: ExecutionPlanMetricsSet) -> Self {
        let equivalences = EquivalenceProperties::new(Arc::clone(&scan.reading.output));
        Self {
            scan: Arc::new(scan),
            order: None,
            fetch: None,
            top: None,
            prefers_reverse: false,
            dynamic: DynamicFilters::default(),
            properties: leaf_properties(equivalences, partitions),
            rows_read: Count::new(),
            granules: MetricBuilder::new(&metrics).global_counter(GRANULES_SCANNED),
            metrics,
        }
    }

    pub fn with_top(&self, top: Top) -> Option<Self> {
        (self.order.is_none() && top.pays(&self.scan)).then(|| Self { top: Some(top), ..self.clone() })
    }

    /// A scan of the same rows with other columns. `None` once it has been told something about these.
    pub(super) fn with_columns(&self, columns: &[&str]) -> Result<Option<Self>> {
        let is_told = self.order.is_some()
            || self.top.is_some()
            || !self.dynamic.exprs.is_empty()
            || !self.dynamic.joins.is_empty();
        if is_told {
            return Ok(None);
        }
        let scan = Arc::new(self.scan.with_columns(columns)?);
        let equivalences = EquivalenceProperties::new(Arc::clone(&scan.reading.output));
        let properties = leaf_properties(equivalences, self.properties.partitioning.partition_count());
        Ok(Some(Self { scan, properties, ..self.clone() }))
    }

    /// The least and greatest value of a column, where every part knows them.
    fn bounds(&self, source: &Source) -> Option<[ScalarValue; 2]> {
        let (both, data_type) = (self.scan.bounds(source)?, source.field.data_type());
        let both = integers::make(data_type, &both, None).ok()?;
        Some([ScalarValue::try_from_array(&both, 0).ok()?, ScalarValue::try_from_array(&both, 1).ok()?])
    }
}

/// `plan` told of `keys`, if it is a scan that can leave out rows.
pub(crate) fn with_join_keys(
    plan: &Arc<dyn ExecutionPlan>,
    keys: JoinKeys,
) -> Option<Arc<dyn ExecutionPlan>> {
    let mut exec = plan
        .downcast_ref::<MergeTreeExec>()
        .filter(|exec| exec.fetch.is_none() && exec.top.is_none())?
        .clone();
    exec.dynamic.joins.push(keys);
    Some(Arc::new(exec))
}

/// For each scan of parts in `plan`: the count of the rows that it has read, and how many it would in all.
#[recursive::recursive]
pub(crate) fn row_counts(plan: &dyn ExecutionPlan) -> Vec<(Count, usize)> {
    let own = plan.downcast_ref::<MergeTreeExec>().map(|exec| (exec.rows_read.clone(), exec.scan.rows));
    own.into_iter().chain(plan.children().into_iter().flat_map(|child| row_counts(child.as_ref()))).collect()
}

/// `None` unless `plan` is a scan of parts.
pub(crate) fn estimate_of(plan: &dyn ExecutionPlan) -> Option<Estimate> {
    let scan = &plan.downcast_ref::<MergeTreeExec>()?.scan;
    let (sources, all_rows) =
        (&scan.reading.sources[..plan.schema().fields().len()], scan.part_rows().max(1));
    let distinct = sources.iter().map(|source| scan.distinct(source).unwrap_or(all_rows).max(1) as f64);
    Some(Estimate {
        rows: scan.passing_rows().max(1.0),
        all_rows: all_rows as f64,
        distinct: distinct.collect(),
    })
}

impl DisplayAs for MergeTreeExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let list =
            |items: Vec<String>, separator| Some(items.join(separator)).filter(|list| !list.is_empty());
        let details = [
            (
                "columns",
                list(self.schema().fields().iter().map(|field| field.name().clone()).collect(), ", "),
            ),
            (
                "filter",
                list(
                    self.scan
                        .reading
                        .steps
                        .iter()
                        .filter_map(|step| step.filter)
                        .map(|filter| self.scan.filters[filter].human_display().to_string())
                        .collect(),
                    " AND ",
                ),
            ),
            ("dynamic_filter", list(self.dynamic.exprs.iter().map(ToString::to_string).collect(), " AND ")),
            (
                "join_keys",
                list(
                    self.dynamic
                        .joins
                        .iter()
                        .map(|join| self.schema().field(join.column).name().clone())
                        .collect(),
                    ", ",
                ),
            ),
            ("order", self.order.as_ref().map(ToString::to_string)),
            ("fetch", self.fetch.map(|rows| rows.to_string())),
            ("top", self.top.map(|top| top.count.to_string())),
        ];
        let details = details.into_iter().filter_map(|(name, value)| Some(format!("{name}=[{}]", value?)));
        if format == DisplayFormatType::TreeRender {
            return details
                .chain([format!("pruning={}", self.scan.pruning)])
                .try_for_each(|line| writeln!(f, "{line}"));
        }
        write!(f, "MergeTreeExec: {}", self.scan.pruning)?;
        details.into_iter().try_for_each(|detail| write!(f, ", {detail}"))
    }
}

impl ExecutionPlan for MergeTreeExec {
    node_methods!(leaf "MergeTreeExec", filters: dynamic.exprs);

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        self.scan.check_rows()?;
        let batches = self.read(partition, &context)?;
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        if self.fetch.is_some() {
            return Ok(Box::pin(LimitStream::new(batches, 0, self.fetch, metrics)));
        }
        let counted = batches.inspect_ok(move |batch| metrics.record_output(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counted)))
    }

    /// Without this, DataFusion would replace a sort by a limit that takes only one partition.
    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        self.order.is_some().then(|| Arc::new(Self { fetch, ..self.clone() }) as _)
    }

    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> DataFusionResult<Option<Arc<dyn ExecutionPlan>>> {
        Ok(self.reading_subcolumns(projection)?)
    }

    /// The next run of a join may have other keys.
    fn reset_state(self: Arc<Self>) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            dynamic: DynamicFilters { joins: vec![], ..self.dynamic.clone() },
            ..Self::clone(&self)
        }))
    }

    fn fetch(&self) -> Option<usize> {
        self.fetch
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    /// DataFusion answers `count`, `min` and `max` from whatever is exact here.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        let (scan, mut statistics) = (&self.scan, Statistics::new_unknown(&self.schema()));
        let share = args.partition().map_or(1, |_| self.properties.partitioning.partition_count());

        let is_whole = scan.parts.iter().all(|part| part.rows() as u64 == part.reader.part.data.rows);
        let masked: u64 = scan.parts.iter().map(|part| part.reader.part.data.masked_rows()).sum();
        statistics.num_rows =
            Precision::Exact((scan.rows - if is_whole { masked as usize } else { 0 }) / share);
        let is_exact = share == 1
            && scan.parts.iter().all(|part| part.matched.is_empty())
            && (is_whole || masked == 0)
            && scan.filters.is_empty()
            && self.dynamic.exprs.is_empty()
            && self.dynamic.joins.is_empty()
            && self.fetch.is_none();
        for (column, source) in statistics.column_statistics.iter_mut().zip(&scan.reading.sources) {
            if !source.field.is_nullable() {
                column.null_count = Precision::Exact(0);
            }
            if is_whole
                && is_exact
                && masked == 0
                && let Some([least, greatest]) = self.bounds(source)
            {
                (column.min_value, column.max_value) = (Precision::Exact(least), Precision::Exact(greatest));
            }
        }
        if !is_exact && !scan.filters.is_empty() {
            statistics.num_rows = Precision::Inexact((scan.passing_rows() / share as f64).ceil() as usize);
        }
        let rows = statistics.num_rows.get_value().copied().unwrap_or(0);
        for (column, source) in statistics.column_statistics.iter_mut().zip(&scan.reading.sources) {
            column.distinct_count =
                scan.distinct(source).map_or(Precision::Absent, |count| Precision::Inexact(count.min(rows)));
            if let Some(estimate) =
                scan.estimates.get(source.field.name()).filter(|_| source.field.is_nullable())
            {
                column.null_count = Precision::Inexact((estimate.null_share() * rows as f64) as usize);
            }
        }
        Ok(Arc::new(if is_exact { statistics } else { statistics.to_inexact() }))
    }

    fn handle_child_pushdown_result(
        &self,
        _: FilterPushdownPhase,
        pushed: ChildPushdownResult,
        options: &ConfigOptions,
    ) -> DataFusionResult<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let refused = FilterPushdownPropagation::with_parent_pushdown_result(vec![
            PushedDown::No;
            pushed.parent_filters.len()
        ]);
        let filters = pushed.parent_filters.into_iter().map(|pushed| pushed.filter);
        let new: Vec<_> = filters.filter(|filter| filter.is::<DynamicFilterPhysicalExpr>()).collect();
        Ok(match new.is_empty() || self.fetch.is_some() {
            true => refused,
            false => refused.with_updated_node(Arc::new(Self {
                dynamic: DynamicFilters {
                    exprs: [self.dynamic.exprs.clone(), new].concat(),
                    may_be_unsound: options.optimizer.enable_aggregate_dynamic_filter_pushdown,
                    joins: self.dynamic.joins.clone(),
                },
                ..self.clone()
            })),
        })
    }

    fn try_pushdown_sort(
        &self,
        order: &[PhysicalSortExpr],
    ) -> DataFusionResult<SortOrderPushdownResult<Arc<dyn ExecutionPlan>>> {
        let (schema, along) = (self.schema(), self.scan.along_key(order));
        // Merging parts would pool their dictionaries.
        let can_merge = schema.fields().iter().all(|field| dictionary_capacity(field.data_type()).is_none());
        let fits = can_merge && self.order.is_none() && along.elements == order.len();
        let Some(order) = LexOrdering::new(order.to_vec()).filter(|_| fits) else {
            // A top-k that gets the best rows first has the scan skip the rest.
            return Ok(match along.is_reversed && self.order.is_none() && !self.prefers_reverse {
                true => SortOrderPushdownResult::Inexact {
                    inner: Arc::new(Self { prefers_reverse: true, ..self.clone() }),
                },
                false => SortOrderPushdownResult::Unsupported,
            });
        };
        let equivalences = EquivalenceProperties::new_with_orderings(schema, [order.clone()]);
        let properties = Arc::new(self.properties.as_ref().clone().with_eq_properties(equivalences));
        Ok(SortOrderPushdownResult::Exact {
            inner: Arc::new(Self { order: Some(order), properties, ..self.clone() }),
        })
    }
}
