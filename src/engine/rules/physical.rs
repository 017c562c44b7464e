//! The rules of ours that go among those of DataFusion's physical optimiser.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as DataFusionResult;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::join_selection::JoinSelection;
use datafusion::physical_optimizer::pushdown_sort::PushdownSort;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;

use super::accelerate::Accelerate;
use crate::engine::merge_tree::scan::{estimate_of, with_subcolumns};
use crate::exec::ordered;

type Plan = Arc<dyn ExecutionPlan>;
type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// `rules` with ours, each once. See [`Accelerate::is_local`].
pub(crate) fn physical_rules(rules: &[Rule], is_local: bool) -> Vec<Rule> {
    let [order, split, last]: [Rule; 3] =
        [Arc::new(OrderJoins), Arc::new(SortBelowUnion), Arc::new(Accelerate { is_local })];
    let first: Rule = Arc::new(ReadSubcolumns);
    let mut all = vec![Arc::clone(&first)];
    for rule in rules
        .iter()
        .filter(|rule| [&first, &order, &split, &last].iter().all(|ours| ours.name() != rule.name()))
    {
        all.extend((rule.name() == PushdownSort::new().name()).then(|| Arc::clone(&split)));
        all.push(Arc::clone(rule));
        all.extend((rule.name() == JoinSelection::new().name()).then(|| Arc::clone(&order)));
    }
    all.push(last);
    all
}

/// It comes first, since DataFusion's own pushdown stops at a union and at a repartitioning.
#[derive(Debug)]
struct ReadSubcolumns;

impl PhysicalOptimizerRule for ReadSubcolumns {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> DataFusionResult<Plan> {
        let read = |node: Plan| {
            let better = node
                .downcast_ref::<ProjectionExec>()
                .map(|projection| with_subcolumns(projection, projection.input()));
            Ok(better.transpose()?.flatten().map_or(Transformed::no(node), Transformed::yes))
        };
        Ok(plan.transform_up(read)?.data)
    }

    fn name(&self) -> &str {
        "mergetree_read_subcolumns"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct OrderJoins;

impl PhysicalOptimizerRule for OrderJoins {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> DataFusionResult<Plan> {
        ordered(plan, &estimate_of, options)
    }

    fn name(&self) -> &str {
        "mergetree_order_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Gives each input of a union a top-k of its own, so that a table behind a Buffer can be read in order, and stop early.
#[derive(Debug)]
struct SortBelowUnion;

impl PhysicalOptimizerRule for SortBelowUnion {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> DataFusionResult<Plan> {
        let split = |node: Plan| {
            let is_top = |sort: &&SortExec| sort.preserve_partitioning() && sort.fetch().is_some();
            let Some(sort) =
                node.downcast_ref::<SortExec>().filter(is_top).filter(|sort| sort.input().is::<UnionExec>())
            else {
                return Ok(Transformed::no(node));
            };
            let sorted = |input: &Plan| {
                let own =
                    SortExec::new(sort.expr().clone(), Arc::clone(input)).with_preserve_partitioning(true);
                Arc::new(own.with_fetch(sort.fetch())) as Plan
            };
            UnionExec::try_new(sort.input().children().into_iter().map(sorted).collect())
                .map(Transformed::yes)
        };
        Ok(plan.transform_down(split)?.data)
    }

    fn name(&self) -> &str {
        "mergetree_sort_below_union"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
