//! The root of a query that runs on workers. It chooses them, and tries again without one that fails.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{replace_children_if_necessary, reset_plan_states};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, collect_partitioned, execute_stream,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use url::Url;

use super::Cluster;
use super::stages::{cut, is_large_scan};
use crate::engine::merge_tree::scan::share;
use crate::engine::provider::batches::MemoryScanExec;
use crate::error::{Error, Result, error};
use crate::exec::node_methods;
use crate::stack::polled_with_stack;

type Plan = Arc<dyn ExecutionPlan>;

/// Up to this many rows of a Memory table or a Buffer go along with the plan. More keep their step here.
const MAX_INLINE_ROWS: usize = 256 << 10;

#[derive(Debug)]
pub(super) struct Distribute(pub Cluster);

/// A view or a projection is planned by itself first, and only the whole query is to be distributed.
fn unwrapped(node: Plan) -> Transformed<Plan> {
    let Some(ClusterExec { input, .. }) = node.downcast_ref() else { return Transformed::no(node) };
    Transformed::yes(match input.properties().partitioning.partition_count() {
        1 => Arc::clone(input),
        _ => Arc::new(CoalescePartitionsExec::new(Arc::clone(input))),
    })
}

impl Distribute {
    fn apply(&self, plan: Plan) -> DataFusionResult<Plan> {
        // A second try must not write twice.
        if plan.is::<AnalyzeExec>() || plan.is::<DataSinkExec>() {
            let input = self.apply(Arc::clone(plan.children()[0]))?;
            return replace_children_if_necessary(plan, vec![input]);
        }
        let plan = plan.transform_up(|node| Ok(unwrapped(node)))?.data;
        let is_unfit = |node: &Plan| {
            Ok(node.is::<ScalarSubqueryExec>()
                || node.is::<RecursiveQueryExec>()
                || node.is::<DataSinkExec>())
        };
        if !plan.exists(|node| Ok(is_large_scan(node, self.0.min_rows)))? || plan.exists(is_unfit)? {
            return Ok(plan);
        }
        Ok(Arc::new(ClusterExec::new(plan, self.0.clone())))
    }
}

impl PhysicalOptimizerRule for Distribute {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> DataFusionResult<Plan> {
        self.apply(plan)
    }

    fn name(&self) -> &str {
        "mergetree_distribute"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[derive(Clone, Debug)]
struct ClusterExec {
    /// As one process would run it. Its scans hold the snapshot.
    input: Plan,
    cluster: Cluster,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

/// `plan` without what a first try has left in it. `None` if that cannot be had.
fn afresh(plan: Plan) -> Result<Option<Plan>> {
    let plan = plan
        .transform_up(|node| {
            Ok(share::without_dynamic_filters(node.as_ref()).map_or(Transformed::no(node), Transformed::yes))
        })?
        .data;
    let has_tightened = |node: &Plan| {
        let mut found = false;
        node.apply_expressions(&mut |expr| {
            found |= expr.exists(|expr| Ok(expr.is::<DynamicFilterPhysicalExpr>()))?;
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(found && node.children().is_empty())
    };
    Ok(if plan.exists(has_tightened)? { None } else { Some(reset_plan_states(plan)?) })
}

/// `plan` with the rows that its small scans of memory give, in their place.
async fn with_rows_inline(plan: Plan, context: &Arc<TaskContext>) -> Result<Plan> {
    if plan.downcast_ref::<MemoryScanExec>().is_some_and(|scan| scan.rows <= MAX_INLINE_ROWS) {
        let rows = collect_partitioned(Arc::clone(&plan), Arc::clone(context)).await?;
        return Ok(MemorySourceConfig::try_new_exec(&rows, plan.schema(), None)?);
    }
    let mut children = vec![];
    for child in plan.children().into_iter().cloned().collect::<Vec<_>>() {
        children.push(Box::pin(with_rows_inline(child, context)).await?);
    }
    Ok(replace_children_if_necessary(plan, children)?)
}

fn unanswered(absences: &[Error], outcome: &str) -> Error {
    error!(Aborted, "{outcome}: {}", absences.iter().map(Error::to_string).collect::<Vec<_>>().join("; "))
}

impl ClusterExec {
    fn new(input: Plan, cluster: Cluster) -> Self {
        let properties =
            input.properties().as_ref().clone().with_partitioning(Partitioning::UnknownPartitioning(1));
        let properties = match input.properties().partitioning.partition_count() {
            1 => properties,
            _ => properties.with_eq_properties(EquivalenceProperties::new(input.schema())),
        };
        Self { input, cluster, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }
    }

    fn with_input(&self, input: Plan) -> Self {
        Self::new(input, self.cluster.clone())
    }

    /// One try, as far as its first rows.
    async fn start(
        &self,
        plan: Plan,
        workers: &[Url],
        context: &TaskContext,
    ) -> Result<(Option<RecordBatch>, SendableRecordBatchStream)> {
        let (plan, context) = cut(plan, &self.cluster, workers, context, &self.metrics).await?;
        let mut batches = execute_stream(plan, context)?;
        loop {
            match batches.try_next().await? {
                Some(rows) if rows.num_rows() == 0 => {}
                first => return Ok((first, batches)),
            }
        }
    }

    async fn run(self, context: Arc<TaskContext>) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let retries = MetricBuilder::new(&self.metrics).global_counter("retries");
        let (mut plan, mut workers) =
            (with_rows_inline(Arc::clone(&self.input), &context).await?, self.cluster.candidates());
        let mut absences = self.cluster.roll_call(&mut workers).await?;
        let (first, rest) = loop {
            if workers.is_empty() {
                return Err(unanswered(&absences, "no worker answers"));
            }
            let failure = match self.start(Arc::clone(&plan), &workers, &context).await {
                Ok((None, _)) => return Ok(stream::empty().boxed()),
                Ok((Some(first), rest)) => break (first, rest),
                Err(failure) => failure,
            };
            let lost = self.cluster.roll_call(&mut workers).await?;
            if lost.is_empty() {
                return Err(failure);
            }
            plan = afresh(plan)?.ok_or_else(|| unanswered(&lost, "the query cannot be tried again"))?;
            absences.extend(lost);
            retries.add(1);
        };
        // The worker that reports a failure may only have been reading from the one that failed.
        let blame = move |failure| {
            let (cluster, mut workers) = (self.cluster.clone(), workers.clone());
            async move {
                let lost = cluster.roll_call(&mut workers).await?;
                Err(if lost.is_empty() {
                    Error::from(failure)
                } else {
                    unanswered(&lost, "the answer is incomplete")
                })
            }
        };
        Ok(stream::iter([Ok(first)]).chain(rest.or_else(blame)).boxed())
    }
}

impl DisplayAs for ClusterExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for ClusterExec {
    node_methods!(parent "ClusterExec");

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> DataFusionResult<SendableRecordBatchStream> {
        let batches = stream::once(polled_with_stack(self.clone().run(context))).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.err_into())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
