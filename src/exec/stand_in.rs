//! A node that runs another in its own way, and otherwise is that other: `EXPLAIN`, downcasts and codecs see no difference.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Statistics;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::stream::BoxStream;

use super::node::{Visit, Visited};

type Plan = Arc<dyn ExecutionPlan>;

pub(crate) type Batches = BoxStream<'static, DataFusionResult<RecordBatch>>;

type Change = dyn Fn(DataFusionResult<Batches>) -> DataFusionResult<Batches> + Send + Sync;

/// `node`, with `change` applied to each partition that it starts. Optimiser rules would see through it, so it comes after them.
pub(crate) fn standing_in(
    node: Plan,
    change: impl Fn(DataFusionResult<Batches>) -> DataFusionResult<Batches> + Send + Sync + 'static,
) -> Plan {
    Arc::new(StandIn { node, change: Arc::new(change) })
}

struct StandIn {
    node: Plan,
    change: Arc<Change>,
}

impl StandIn {
    fn over(&self, node: Plan) -> Plan {
        Arc::new(Self { node, change: Arc::clone(&self.change) })
    }
}

impl fmt::Debug for StandIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node.fmt(f)
    }
}

impl DisplayAs for StandIn {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.node.fmt_as(format, f)
    }
}

impl ExecutionPlan for StandIn {
    fn name(&self) -> &str {
        self.node.name()
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.node.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.node.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.node.children()
    }

    fn apply_expressions(&self, visit: &mut Visit<'_>) -> Visited {
        self.node.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> DataFusionResult<Plan> {
        Ok(self.over(replace_children_if_necessary(Arc::clone(&self.node), children)?))
    }

    fn reset_state(self: Arc<Self>) -> DataFusionResult<Plan> {
        Ok(self.over(Arc::clone(&self.node).reset_state()?))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.node.metrics()
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.node.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        self.node.statistics_from_inputs(inputs, args)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let batches =
            (self.change)(self.node.execute(partition, context).map(|batches| Box::pin(batches) as _))?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
