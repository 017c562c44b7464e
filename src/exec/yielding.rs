//! Lets a query be stopped while its rows are always ready.
//!
//! A task can only be dropped when it yields. DataFusion makes it yield after a number of batches, which can take seconds.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::stand_in::standing_in;
use crate::types::sliced;

type Plan = Arc<dyn ExecutionPlan>;

const TURN: Duration = Duration::from_millis(10);
/// How many pairs of rows a join without keys may test before it can yield.
const PAIRS_PER_SLICE: usize = 8 << 20;

/// For the batches of a scan. The time that its reader spends on them counts too.
pub(crate) fn yielding<S: Stream>(batches: S) -> impl Stream<Item = S::Item> {
    let mut turn_began = Instant::now();
    batches.then(move |batch| {
        let is_over = turn_began.elapsed() >= TURN;
        if is_over {
            turn_began = Instant::now();
        }
        async move {
            if is_over {
                tokio::task::yield_now().await;
            }
            batch
        }
    })
}

/// A join can make hours of work of one batch, so it is not enough that its scans yield. This must be the last rule.
#[derive(Debug)]
pub(crate) struct YieldInJoins;

impl PhysicalOptimizerRule for YieldInJoins {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> DataFusionResult<Plan> {
        let change = |node: Plan| {
            Ok(if node.is::<NestedLoopJoinExec>() {
                Transformed::yes(with_sliced_right(node)?)
            } else if node.is::<CrossJoinExec>() || node.is::<HashJoinExec>() {
                Transformed::yes(standing_in(node, |batches| Ok(yielding(batches?).boxed())))
            } else {
                Transformed::no(node)
            })
        };
        Ok(plan.transform_up(change)?.data)
    }

    fn name(&self) -> &str {
        "mergetree_yield_in_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// A nested loop reads all of its left side. Then it tests each batch of the right against that, and may give no row meanwhile.
fn with_sliced_right(join: Plan) -> DataFusionResult<Plan> {
    let ([left, right], left_rows) =
        ([0, 1].map(|side| Arc::clone(join.children()[side])), Arc::new(AtomicUsize::new(0)));
    let counted = Arc::clone(&left_rows);
    let left = standing_in(left, move |batches| {
        let counted = Arc::clone(&counted);
        counted.store(0, Ordering::Relaxed);
        Ok(batches?.inspect_ok(move |rows| _ = counted.fetch_add(rows.num_rows(), Ordering::Relaxed)).boxed())
    });
    let right = standing_in(right, move |batches| {
        let left_rows = Arc::clone(&left_rows);
        let slices = batches?.map_ok(move |rows| {
            let size = PAIRS_PER_SLICE.div_ceil(left_rows.load(Ordering::Relaxed).max(1));
            stream::iter(sliced(rows, size).map(Ok::<_, DataFusionError>))
        });
        Ok(yielding(slices.try_flatten()).boxed())
    });
    replace_children_if_necessary(join, vec![left, right])
}
