//! Orders a plan's hash joins, and chooses their sides, by estimates of their rows.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as DataFusionResult;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::estimate::Estimate;
use super::graph::Graph;

type Plan = Arc<dyn ExecutionPlan>;

/// Joins of smaller inputs are fast in any order.
const MIN_ROWS: f64 = 4096.0;

struct Orderer<'a> {
    of_scan: &'a dyn Fn(&dyn ExecutionPlan) -> Option<Estimate>,
    options: &'a ConfigOptions,
}

/// `of_scan` gives an estimate for our scans, which know more than their statistics tell. A plan without any is left alone.
pub(crate) fn ordered(
    plan: Plan,
    of_scan: &dyn Fn(&dyn ExecutionPlan) -> Option<Estimate>,
    options: &ConfigOptions,
) -> DataFusionResult<Plan> {
    if !options.optimizer.join_reordering
        || plan.boundedness().is_unbounded()
        || !plan.exists(|node| Ok(node.is::<HashJoinExec>()))?
        || !plan.exists(|node| Ok(of_scan(node.as_ref()).is_some()))?
    {
        return Ok(plan);
    }
    Ok(Orderer { of_scan, options }.visit(plan)?.0)
}

/// Those of all `inputs`, if they are known and worth acting on.
fn large(inputs: &[Option<Estimate>]) -> Option<Vec<Estimate>> {
    let inputs: Vec<_> = inputs.iter().cloned().collect::<Option<_>>()?;
    inputs.iter().any(|input| input.all_rows >= MIN_ROWS).then_some(inputs)
}

impl Orderer<'_> {
    /// One thread builds a shared table, which is cheaper than for all to exchange the rows of both sides, up to a point.
    fn mode(&self, build: f64, probe: f64) -> PartitionMode {
        let (threads, rules) = (self.options.execution.target_partitions, &self.options.optimizer);
        let is_small = build <= rules.hash_join_single_partition_threshold_rows as f64;
        let is_shared =
            threads == 1 || !rules.repartition_joins || is_small || build * (threads - 1) as f64 <= probe;
        if is_shared { PartitionMode::CollectLeft } else { PartitionMode::Partitioned }
    }

    fn visit_all<'a>(
        &self,
        plans: impl IntoIterator<Item = &'a Plan>,
    ) -> DataFusionResult<(Vec<Plan>, Vec<Option<Estimate>>)> {
        plans.into_iter().map(|plan| self.visit(Arc::clone(plan))).collect()
    }

    #[recursive::recursive]
    fn visit(&self, plan: Plan) -> DataFusionResult<(Plan, Option<Estimate>)> {
        if let Some(mut graph) = Graph::of(&plan) {
            let (inputs, estimates) = self.visit_all(&graph.inputs)?;
            let old = std::mem::replace(&mut graph.inputs, inputs);
            let swap = |node: Plan| match old.iter().position(|old| Arc::ptr_eq(old, &node)) {
                Some(at) => {
                    Ok(Transformed::new(Arc::clone(&graph.inputs[at]), true, TreeNodeRecursion::Jump))
                }
                None => Ok(Transformed::no(node)),
            };
            let cheapest = large(&estimates)
                .map(|inputs| graph.cheapest(&plan, &inputs, &|build, probe| self.mode(build, probe)));
            return Ok(match cheapest.transpose()?.flatten() {
                Some((plan, estimate)) => (plan, Some(estimate)),
                None => (Arc::clone(&plan).transform_down(swap)?.data, Estimate::of(plan.as_ref(), &[None])),
            });
        }
        let (children, inputs) = self.visit_all(plan.children())?;
        let plan = replace_children_if_necessary(plan, children)?;
        let estimate = (self.of_scan)(plan.as_ref()).or_else(|| Estimate::of(plan.as_ref(), &inputs));
        let join =
            plan.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware && join.fetch().is_none());
        let sided = match (join, large(&inputs).as_deref()) {
            (Some(join), Some([left, right]))
                if right.rows < left.rows && join.join_type().supports_swap() =>
            {
                join.swap_inputs(self.mode(right.rows, left.rows))?
            }
            (Some(join), Some([left, right])) => {
                join.builder().with_partition_mode(self.mode(left.rows, right.rows)).build_exec()?
            }
            _ => return Ok((plan, estimate)),
        };
        Ok((if sided.schema() == plan.schema() { sided } else { plan }, estimate))
    }
}
