//! Tells a scan of the top-k above it.

use std::sync::Arc;

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::exec::MergeTreeExec;
use super::top::Top;
use crate::exec::ConformExec;

/// `plan` with its scan told what it keeps, if it is a top-k that gains from that.
pub(crate) fn top_first(plan: &Arc<dyn ExecutionPlan>) -> Option<Arc<dyn ExecutionPlan>> {
    let sort = plan.downcast_ref::<SortExec>()?;
    let (first, count) = (sort.expr().first(), sort.fetch().filter(|count| *count > 0)?);
    let column = first.expr.downcast_ref::<Column>()?.index();
    told_below(plan, Top { column, is_descending: first.options.descending, count })
}

fn told_below(parent: &Arc<dyn ExecutionPlan>, top: Top) -> Option<Arc<dyn ExecutionPlan>> {
    let child = *parent.children().first()?;
    let told = if let Some(projection) = child.downcast_ref::<ProjectionExec>() {
        let column = projection.expr()[top.column].expr.downcast_ref::<Column>()?.index();
        told_below(child, Top { column, ..top })?
    } else if child.is::<CooperativeExec>() || child.downcast_ref().is_some_and(ConformExec::changes_nothing)
    {
        told_below(child, top)?
    } else {
        Arc::new(child.downcast_ref::<MergeTreeExec>()?.with_top(top)?)
    };
    replace_children_if_necessary(Arc::clone(parent), vec![told]).ok()
}
