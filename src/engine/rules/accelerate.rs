//! The last rule of the physical optimiser. It puts in our own ways to group and to find the top rows, gives the keys of
//! joins to scans, and counts the memory of windows.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as DataFusionResult;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

use crate::engine::merge_tree::scan::{top_first, with_join_keys};
use crate::exec::{GroupExec, WindowExec, passing_keys, telling_grouping};
use crate::functions::with_compact_states;

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
pub(crate) struct Accelerate {
    /// Whether the whole plan runs in this process, so that its nodes can share memory.
    pub is_local: bool,
}

fn replaced(plan: Plan, better: Option<Plan>) -> DataFusionResult<Transformed<Plan>> {
    Ok(better.map_or(Transformed::no(plan), Transformed::yes))
}

impl PhysicalOptimizerRule for Accelerate {
    fn optimize(&self, mut plan: Plan, options: &ConfigOptions) -> DataFusionResult<Plan> {
        if self.is_local && options.optimizer.enable_join_dynamic_filter_pushdown {
            plan = plan
                .transform_up(|node| {
                    passing_keys(&node, &with_join_keys).and_then(|new| replaced(node, new))
                })?
                .data;
        }
        // Ours may skip a partial aggregation, which this value forbids.
        let may_group = options.execution.skip_partial_aggregation_probe_ratio_threshold < 1.0;
        let replace = |plan: Plan| {
            let compact = plan
                .downcast_ref::<AggregateExec>()
                .and_then(with_compact_states)
                .map(|plan| Arc::new(plan) as Plan);
            let better = GroupExec::instead_of(compact.as_ref().unwrap_or(&plan).as_ref())
                .filter(|_| may_group)
                .map(|ours| Arc::new(if self.is_local { ours.with_first_stage() } else { ours }) as Plan)
                .or(compact)
                .or_else(|| top_first(&plan))
                .or_else(|| WindowExec::around(&plan));
            let plan = replaced(plan, better)?;
            plan.transform_data(|plan| {
                replaced(Arc::clone(&plan), telling_grouping(&plan).filter(|_| self.is_local))
            })
        };
        Ok(plan.transform_up(replace)?.data)
    }

    fn name(&self) -> &str {
        "mergetree_accelerate"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
