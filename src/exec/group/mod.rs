//! A faster `GROUP BY` for keys of integers and strings, in the place of any stage of DataFusion's.

mod buckets;
mod grouper;
mod keys;
mod numbering;
mod strings;
mod table;

use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, InputOrderMode,
    PlanProperties, StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};

use crate::error::Error;
use crate::types::sliced;
use buckets::Buckets;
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
        // Only DataFusion's own can spill.
        if !matches!(context.memory_pool().memory_limit(), MemoryLimit::Infinite) {
            return self.plan.execute(partition, context);
        }
        let memory = MemoryConsumer::new(format!("GroupExec[{partition}]")).register(context.memory_pool());
        let (metrics, batch_rows) =
            (BaselineMetrics::new(&self.metrics, partition), context.session_config().batch_size());
        let start = (
            self.plan.input().execute(partition, context)?.fuse(),
            Buckets::new(&self.plan, memory)?,
            metrics,
        );
        let batches = stream::try_unfold(start, move |(mut input, mut buckets, metrics)| async move {
            loop {
                let rows = input.try_next().await?;
                let timer = metrics.elapsed_compute().timer();
                let output = match &rows {
                    Some(rows) => buckets.add(rows)?,
                    None => buckets.next()?,
                };
                timer.done();
                if let Some(output) = output {
                    metrics.record_output(output.num_rows());
                    let batches = stream::iter(sliced(output, batch_rows)).map(Ok::<_, Error>);
                    return Ok::<_, Error>(Some((batches, (input, buckets, metrics))));
                } else if rows.is_none() {
                    return Ok(None);
                }
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.try_flatten().err_into())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let own = self.metrics.clone_inner();
        if own.iter().next().is_some() { Some(own) } else { self.plan.metrics() }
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
