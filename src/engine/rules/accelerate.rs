//! The last rule of the physical optimiser, which puts in our own ways to group and to find the top rows, and counts
//! the memory of windows.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as DataFusionResult;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

use crate::engine::merge_tree::scan::top_first;
use crate::exec::{GroupExec, WindowExec};
use crate::functions::with_compact_states;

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
            let compact = plan
                .downcast_ref::<AggregateExec>()
                .and_then(with_compact_states)
                .map(|plan| Arc::new(plan) as _);
            let better = GroupExec::instead_of(compact.as_ref().unwrap_or(&plan).as_ref())
                .filter(|_| may_group)
                .or(compact)
                .or_else(|| top_first(&plan))
                .or_else(|| WindowExec::around(&plan));
            Ok(better.map_or(Transformed::no(plan), Transformed::yes))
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
