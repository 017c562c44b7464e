//! The scan as a node of DataFusion's physical plan.

use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::stats::Precision;
use datafusion::common::{ScalarValue, Statistics};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::{Column, DynamicFilterPhysicalExpr};
use datafusion::physical_expr::{EquivalenceProperties, LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterPushdownPhase, FilterPushdownPropagation, PushedDown,
};
use datafusion::physical_plan::limit::LimitStream;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SortOrderPushdownResult, StatisticsArgs,
};
use futures::TryStreamExt;

use super::dynamic::DynamicFilters;
use super::scan::Scan;
use super::top::Top;
use crate::engine::merge_tree::scan::read::Source;
use crate::exec::{leaf_properties, node_methods};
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
    pub dynamic: DynamicFilters,
    pub properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    pub(super) granules: Count,
}

impl MergeTreeExec {
    pub fn new(scan: Scan, partitions: usize, metrics: ExecutionPlanMetricsSet) -> Self {
        let equivalences = EquivalenceProperties::new(Arc::clone(&scan.reading.output));
        Self {
            scan: Arc::new(scan),
            order: None,
            fetch: None,
            top: None,
            dynamic: DynamicFilters::default(),
            properties: leaf_properties(equivalences, partitions),
            granules: MetricBuilder::new(&metrics).global_counter(GRANULES_SCANNED),
            metrics,
        }
    }

    pub fn with_top(&self, top: Top) -> Option<Self> {
        (self.order.is_none() && top.pays(&self.scan)).then(|| Self { top: Some(top), ..self.clone() })
    }

    /// The least and greatest value of a column, where every part knows them.
    fn bounds(&self, source: &Source) -> Option<[ScalarValue; 2]> {
        let (id, data_type) = (source.stored.as_ref()?.id, source.field.data_type());
        let of_parts = self
            .scan
            .parts
            .iter()
            .map(|part| part.reader.meta.column(id)?.bounds)
            .collect::<Option<Vec<_>>>()?;
        let both = of_parts.into_iter().reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])])?;
        let both = integers::make(data_type, &both, None).ok()?;
        Some([ScalarValue::try_from_array(&both, 0).ok()?, ScalarValue::try_from_array(&both, 1).ok()?])
    }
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
        let passing = scan.shares.iter().flatten().product::<f64>();
        if !is_exact && passing < 1.0 {
            statistics.num_rows = Precision::Inexact(((scan.rows / share) as f64 * passing).ceil() as usize);
        }
        let rows = statistics.num_rows.get_value().copied().unwrap_or(0);
        for (column, source) in statistics.column_statistics.iter_mut().zip(&scan.reading.sources) {
            if let Some(estimate) = scan.estimates.get(source.field.name()) {
                column.distinct_count = estimate.distinct(rows).map_or(Precision::Absent, Precision::Inexact);
                if source.field.is_nullable() {
                    column.null_count = Precision::Inexact((estimate.null_share() * rows as f64) as usize);
                }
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
                },
                ..self.clone()
            })),
        })
    }

    fn try_pushdown_sort(
        &self,
        order: &[PhysicalSortExpr],
    ) -> DataFusionResult<SortOrderPushdownResult<Arc<dyn ExecutionPlan>>> {
        let (schema, key) = (self.schema(), &self.scan.reading.schema.sorting_key);
        let follows_key = |(position, wanted): (usize, &PhysicalSortExpr)| {
            let field = schema.field(wanted.expr.downcast_ref::<Column>()?.index());
            let is_same_column = key.exprs.get(position)?.try_as_col()?.name == *field.name();
            let nulls_fit = !field.is_nullable() || wanted.options.nulls_first == wanted.options.descending;
            let is_reversed = |at: usize| order[at].options.descending != key.descends[at];
            Some(is_same_column && nulls_fit && is_reversed(position) == is_reversed(0))
        };
        // Merging parts would pool their dictionaries.
        let can_merge = schema.fields().iter().all(|field| dictionary_capacity(field.data_type()).is_none());
        let fits = can_merge
            && self.order.is_none()
            && order.iter().enumerate().all(|element| follows_key(element) == Some(true));
        let Some(order) = LexOrdering::new(order.to_vec()).filter(|_| fits) else {
            return Ok(SortOrderPushdownResult::Unsupported);
        };
        let equivalences = EquivalenceProperties::new_with_orderings(schema, [order.clone()]);
        let properties = Arc::new(self.properties.as_ref().clone().with_eq_properties(equivalences));
        Ok(SortOrderPushdownResult::Exact {
            inner: Arc::new(Self { order: Some(order), properties, ..self.clone() }),
        })
    }
}
