//! Tells a grouping what the node above it does with its rows.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::GroupExec;

type Plan = Arc<dyn ExecutionPlan>;

/// What is known of the node that takes a grouping's rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Consumer {
    /// It takes only so many rows, and any will do.
    pub limit: Option<usize>,
    /// It keeps few of the batches, so they may share large buffers.
    pub keeps_few: bool,
}

/// `node` with the grouping below it told. `None` if there is none, or nothing to tell.
pub(crate) fn telling_grouping(node: &Plan) -> Option<Plan> {
    let limit = match node.downcast_ref::<GlobalLimitExec>() {
        Some(limit) => limit.fetch().and_then(|rows| rows.checked_add(limit.skip())),
        None => node.fetch().filter(|_| node.is::<LocalLimitExec>() || node.is::<CoalescePartitionsExec>()),
    };
    let is_top = node.is::<SortExec>() && node.fetch().is_some_and(|rows| rows <= super::limit::MAX_GROUPS);
    let keeps_few = limit.is_some() || is_top || node.is::<GroupExec>() || node.is::<AggregateExec>();
    keeps_few.then(|| told_below(node, Consumer { limit, keeps_few }))?
}

fn told_below(parent: &Plan, consumer: Consumer) -> Option<Plan> {
    let child = *parent.children().first()?;
    let told = match child.downcast_ref::<GroupExec>() {
        Some(grouping) => Arc::new(grouping.feeding(consumer)),
        None if child.is::<ProjectionExec>() => told_below(child, consumer)?,
        None => return None,
    };
    replace_children_if_necessary(Arc::clone(parent), vec![told]).ok()
}
