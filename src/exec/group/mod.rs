//! A faster `GROUP BY` for keys of integers and strings, in the place of any stage of DataFusion's.

mod buckets;
mod grouper;
mod grouping;
mod keys;
mod numbering;
mod scatter;
mod spill;
mod strings;
mod table;

use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, InputOrderMode,
    PlanProperties, StatisticsArgs,
};
use futures::{TryStreamExt, stream};

use super::batch_size::batches;
use crate::error::Error;
use crate::storage::limit_of;
use grouping::Grouping;
use keys::key_fields;

/// Runs the plan of an [`AggregateExec`], and is like it to the rest of the plan.
#[derive(Debug)]
pub(crate) struct GroupExec {
    plan: Arc<AggregateExec>,
    metrics: ExecutionPlanMetricsSet,
}

impl GroupExec {
    /// `None` where DataFusion has a better way, or the only one.
    pub fn instead_of(plan: &dyn ExecutionPlan) -> Option<Arc<dyn ExecutionPlan>> {
        let plan = plan.downcast_ref::<AggregateExec>()?;
        let is_plain = plan.group_expr().is_single()
            && plan.limit_options().is_none()
            && *plan.input_order_mode() == InputOrderMode::Linear
            && keys::packed_bits(&key_fields(plan)).is_some();
        is_plain.then(|| {
            Arc::new(Self { plan: Arc::new(plan.clone()), metrics: ExecutionPlanMetricsSet::new() }) as _
        })
    }
}

impl DisplayAs for GroupExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let text = fmt::from_fn(|f| self.plan.fmt_as(format, f)).to_string();
        f.write_str(&text.replacen(self.plan.name(), self.name(), 1))
    }
}

impl ExecutionPlan for GroupExec {
    fn name(&self) -> &str {
        "GroupExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.plan.properties()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.plan.input_distribution_requirements()
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        self.plan.required_input_ordering()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.plan.children()
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let options = ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute);
        let plan = Arc::clone(&self.plan).replace_children(children, options)?;
        Ok(Self::instead_of(plan.as_ref()).unwrap_or(plan))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DataFusionResult<TreeNodeRecursion>,
    ) -> DataFusionResult<TreeNodeRecursion> {
        self.plan.apply_expressions(visit)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let batch_rows = context.session_config().batch_size();
        // States go on to another stage, which copies what it keeps.
        let is_last = self.plan.mode().output_mode() == AggregateOutputMode::Final;
        let max_counted = if is_last { limit_of(context.memory_pool()) / 128 } else { usize::MAX };
        let grouping = Box::new(Grouping::new(&self.plan, partition, &context, &self.metrics)?);
        let groups = stream::try_unfold(grouping, move |mut grouping| async move {
            let groups = grouping.next().await?;
            Ok::<_, Error>(
                groups.map(|groups| (stream::iter(batches(groups, batch_rows, max_counted)), grouping)),
            )
        });
        let output_rows = MetricBuilder::new(&self.metrics).output_rows(partition);
        let counted = groups.try_flatten().inspect_ok(move |rows| output_rows.add(rows.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counted.err_into())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    /// It travels as DataFusion's own, and the worker puts this back.
    #[cfg(feature = "distributed")]
    fn try_to_proto(
        &self,
        context: &datafusion::physical_plan::proto::ExecutionPlanEncodeCtx<'_>,
    ) -> DataFusionResult<Option<datafusion_proto::protobuf::PhysicalPlanNode>> {
        self.plan.try_to_proto(context)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.plan.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        self.plan.statistics_from_inputs(inputs, args)
    }
}
