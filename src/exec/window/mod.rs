//! Counts the memory of DataFusion's window operators, which reserve none.

mod held;

use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::OrderingRequirements;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, PlanProperties,
    StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::batch_size::batches;
use super::node::{Visit, Visited, node_methods};
use held::Held;

type Plan = Arc<dyn ExecutionPlan>;

/// Runs a window operator, and is like it to the rest of the plan.
#[derive(Debug)]
pub(crate) struct WindowExec {
    plan: Plan,
    metrics: ExecutionPlanMetricsSet,
}

impl WindowExec {
    pub fn around(plan: &Plan) -> Option<Plan> {
        (plan.is::<WindowAggExec>() || plan.is::<BoundedWindowAggExec>())
            .then(|| Arc::new(Self { plan: Arc::clone(plan), metrics: ExecutionPlanMetricsSet::new() }) as _)
    }
}

impl DisplayAs for WindowExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.plan.fmt_as(format, f)
    }
}

impl ExecutionPlan for WindowExec {
    fn name(&self) -> &str {
        self.plan.name()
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

    fn maintains_input_order(&self) -> Vec<bool> {
        self.plan.maintains_input_order()
    }

    fn children(&self) -> Vec<&Plan> {
        self.plan.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> DataFusionResult<Plan> {
        let plan = replace_children_if_necessary(Arc::clone(&self.plan), children)?;
        Ok(Self::around(&plan).unwrap_or(plan))
    }

    fn apply_expressions(&self, visit: &mut Visit<'_>) -> Visited {
        self.plan.apply_expressions(visit)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let (input, pool) = (Arc::clone(self.plan.children()[0]), context.memory_pool());
        let batch_rows = context.session_config().batch_size();
        let functions = self.schema().fields().len().saturating_sub(input.schema().fields().len());
        let memory = MemoryConsumer::new("a window").register(pool);
        let held = Arc::new(Mutex::new(Held::new(self.plan.as_ref(), functions, memory)));
        let counted = Counted { properties: Arc::clone(input.properties()), input, held: Arc::clone(&held) };
        let window = replace_children_if_necessary(Arc::clone(&self.plan), vec![Arc::new(counted)])?;
        let output = window.execute(partition, context)?;
        window
            .metrics()
            .iter()
            .flat_map(MetricsSet::iter)
            .for_each(|metric| self.metrics.register(Arc::clone(metric)));
        let giver = Arc::clone(&held);
        let output = output.map(move |rows| {
            let rows = rows?;
            giver.lock().gives(&rows)?;
            Ok::<_, DataFusionError>(stream::iter(batches(rows, batch_rows, 0)).err_into::<DataFusionError>())
        });
        let output = output.try_flatten().inspect_ok(move |rows| held.lock().leave(rows.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), output)))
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

/// The input of one run of a window.
#[derive(Debug)]
struct Counted {
    input: Plan,
    properties: Arc<PlanProperties>,
    held: Arc<Mutex<Held>>,
}

impl Counted {
    fn with_input(&self, input: Plan) -> Self {
        Self { properties: Arc::clone(input.properties()), input, held: Arc::clone(&self.held) }
    }
}

impl DisplayAs for Counted {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Counted {
    node_methods!(parent "CountedExec");

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let held = Arc::clone(&self.held);
        let rows = self
            .input
            .execute(partition, context)?
            .map(move |rows| rows.and_then(|rows| held.lock().enter(&rows).map(|()| rows)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
