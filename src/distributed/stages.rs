//! Has `datafusion-distributed` cut a plan into stages for some workers.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::Partitioning;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse as Tasks, DistributedExt, DistributedLeafExec,
    RouteTasksEvent, RouteTasksEventResponse, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
    SessionStateBuilderExt, WorkerResolver,
};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::link::QueryLinks;
use super::stage::StageCodec;
use super::{Cluster, PlanCodec};
use crate::engine::merge_tree::scan::share;
use crate::error::Result;

type Plan = Arc<dyn ExecutionPlan>;

/// The most that a query's plans carry of the blocks on FINAL's borders.
const MAX_BORDER_BYTES: usize = 64 << 20;

/// Hands over a plan that has been made already.
#[derive(Debug)]
struct Planned(Plan);

impl QueryPlanner for Planned {
    fn create_physical_plan<'a, 'b, 'c, 'f>(
        &'a self,
        _: &'b LogicalPlan,
        _: &'c dyn Session,
    ) -> BoxFuture<'f, DataFusionResult<Plan>>
    where
        'a: 'f,
        'b: 'f,
        'c: 'f,
        Self: 'f,
    {
        Box::pin(std::future::ready(Ok(Arc::clone(&self.0))))
    }
}

struct Listed(Vec<Url>);

impl WorkerResolver for Listed {
    fn get_urls(&self) -> DataFusionResult<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// Whether it is a scan that is worth sharing, and can be.
pub(super) fn is_large_scan(plan: &Plan, min_rows: usize) -> bool {
    plan.output_partitioning().partition_count() > 1
        && share::rows_of(plan.as_ref()).is_some_and(|rows| rows >= min_rows)
}

/// Whether something in `plan` can run only here, such as `file()` or an application's own function.
fn is_pinned(plan: &Plan) -> bool {
    // A shuffle's keys travel apart from the plan, without our codec.
    let has_computed_key = |node: &Plan| {
        let partitioning = node.downcast_ref::<RepartitionExec>().map(RepartitionExec::partitioning);
        Ok(
            matches!(partitioning, Some(Partitioning::Hash(keys, _)) if !keys.iter().all(|key| key.is::<Column>())),
        )
    };
    plan.exists(has_computed_key).unwrap_or(true)
        || StageCodec::check(plan)
            .inspect_err(|reason| tracing::debug!(%reason, "a step stays on the coordinator"))
            .is_err()
}

/// The plan, and the context to run it in.
pub(super) async fn cut(
    plan: Plan,
    cluster: &Cluster,
    workers: &[Url],
    context: &TaskContext,
    metrics: &ExecutionPlanMetricsSet,
) -> Result<(Plan, Arc<TaskContext>)> {
    let (has_pinned, min_rows, count) = (is_pinned(&plan), cluster.min_rows, workers.len());
    // One task in a stage, and in every stage above it, makes them all a part of the coordinator's own.
    let tasks = move |DesiredTaskCountEvent { plan, .. }: DesiredTaskCountEvent| match plan {
        _ if has_pinned && is_pinned(plan) => Some(Ok(Tasks::maximum(1))),
        _ if is_large_scan(plan, min_rows) => Some(Ok(Tasks::desired(count.max(2)))),
        _ => is_large_scan(plan, 0).then(|| Ok(Tasks::desired(1))),
    };
    let seeds: Vec<_> = workers.iter().map(|worker| xxh3_64(worker.as_str().as_bytes())).collect();
    let handovers = Arc::new(Mutex::new(vec![]));
    let noted = Arc::clone(&handovers);
    let split = move |ScaleUpLeafNodeEvent { plan, task_count, .. }: ScaleUpLeafNodeEvent| {
        let seeds: Vec<_> = seeds.iter().copied().cycle().take(task_count).collect();
        let split = if task_count > 1 { share::split(plan, &seeds).transpose()? } else { return None };
        let leaf = split.map_err(Into::into).and_then(|share::Split { shares, handover }| {
            noted.lock().extend(handover);
            DistributedLeafExec::try_new(
                Arc::clone(plan),
                shares.into_iter().map(|share| Arc::new(share) as Plan),
            )
        });
        Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
    };
    let urls = workers.to_vec();
    let route = move |event: RouteTasksEvent| {
        Some(Ok(RouteTasksEventResponse::new(urls.iter().cloned().cycle().take(event.task_count).collect())))
    };
    let memory_limit = if let MemoryLimit::Finite(bytes) = context.memory_pool().memory_limit() {
        Some(bytes)
    } else {
        None
    };
    let state = SessionStateBuilder::new()
        .with_config(context.session_config().clone().with_create_default_catalog_and_schema(false))
        .with_runtime_env(context.runtime_env())
        .with_query_planner(Arc::new(Planned(plan)))
        .with_distributed_worker_resolver(Listed(workers.to_vec()))
        .with_distributed_channel_resolver(QueryLinks {
            links: cluster.links.clone(),
            metrics: metrics.clone(),
            memory_limit,
        })
        .with_distributed_user_codec(StageCodec(PlanCodec::sending()))
        .with_distributed_desired_task_count_handler(tasks)
        .with_distributed_scale_up_leaf_node_handler(split)
        .with_distributed_route_tasks_handler(route)
        // A stage of one task would not leave the coordinator, even for a lone worker.
        .with_distributed_max_tasks_per_stage(count.max(2))?
        .with_distributed_children_isolator_unions(!has_pinned)?
        .with_distributed_broadcast_joins(!has_pinned)?
        .with_distributed_shuffle_batch_size(context.session_config().batch_size())?
        .with_distributed_planner()
        .build();
    let plan = state.query_planner().create_physical_plan(&LogicalPlan::default(), &state).await?;
    // Encoding holds several copies of the rows.
    let mut budget = memory_limit.map_or(MAX_BORDER_BYTES, |bytes| MAX_BORDER_BYTES.min(bytes / 16));
    let handovers = std::mem::take(&mut *handovers.lock());
    for handover in handovers {
        handover.run(&mut budget).await?;
    }
    Ok((plan, state.task_ctx()))
}
