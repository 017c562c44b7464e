//! The last rule of the physical optimiser, which puts in our own ways to group and to find the top rows.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as DataFusionResult;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use crate::engine::merge_tree::scan::top_first;
use crate::exec::GroupExec;

#[derive(Debug)]
pub(crate) struct Accelerate;

impl PhysicalOptimizerRule for Accelerate {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        options: &ConfigOptions,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        // Ours may skip a partial aggregation, which this value forbids.
        let may_group = options.execution.skip_partial_aggregation_probe_ratio_threshold < 1.0;
        let replace = |plan: Arc<dyn ExecutionPlan>| {
            let faster =
                GroupExec::instead_of(plan.as_ref()).filter(|_| may_group).or_else(|| top_first(&plan));
            Ok(faster.map_or(Transformed::no(plan), Transformed::yes))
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
