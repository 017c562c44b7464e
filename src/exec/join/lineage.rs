//! Where the values of a plan's column come from.

use std::sync::Arc;

use datafusion::common::JoinSide;
use datafusion::logical_expr::JoinType;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;

use crate::exec::ConformExec;
use crate::functions::Kernel;

/// An input of a node, and a column of that.
pub(super) type Origin = (usize, usize);

/// That of each of the join's columns. Its mark has none.
pub(super) fn origins(join: &HashJoinExec) -> Vec<Option<Origin>> {
    let (_, all) = build_join_schema(&join.left().schema(), &join.right().schema(), join.join_type());
    let origin = |at: usize| match all[at].side {
        JoinSide::Left => Some((0, all[at].index)),
        JoinSide::Right => Some((1, all[at].index)),
        JoinSide::None => None,
    };
    match &join.projection {
        Some(kept) => kept.iter().copied().map(origin).collect(),
        None => (0..all.len()).map(origin).collect(),
    }
}

/// The column of `input` whose values `expr` has, perhaps as wider integers.
pub(super) fn column_of(expr: &Arc<dyn PhysicalExpr>, input: &dyn ExecutionPlan) -> Option<usize> {
    if let Some(column) = expr.downcast_ref::<Column>() {
        return Some(column.index());
    }
    let kernel = expr
        .downcast_ref::<ScalarFunctionExpr>()
        .and_then(|call| call.fun().inner().downcast_ref::<Kernel>());
    let inner = *expr
        .children()
        .first()
        .filter(|_| expr.is::<CastExpr>() || kernel.is_some_and(Kernel::is_widening))?;
    let (from, to) = (inner.data_type(&input.schema()).ok()?, expr.data_type(&input.schema()).ok()?);
    let widens = from.is_integer()
        && to.is_integer()
        && from.primitive_width() < to.primitive_width()
        && (to.is_signed_integer() || from.is_unsigned_integer());
    column_of(inner, input).filter(|_| widens)
}

/// The columns of its inputs at which a value can be filtered out, so that `node` loses just the rows that have that
/// value in `column`.
pub(super) fn filterable(node: &dyn ExecutionPlan, column: usize) -> Vec<Origin> {
    let children = node.children();
    let of_first = |expr| Vec::from_iter(column_of(expr, children[0].as_ref()).map(|at| (0, at)));
    if node.fetch().is_some() {
        vec![]
    } else if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
        of_first(&projection.expr()[column].expr)
    } else if let Some(filter) = node.downcast_ref::<FilterExec>() {
        vec![(0, filter.projection().as_ref().map_or(column, |kept| kept[column]))]
    } else if let Some(grouping) = node.downcast_ref::<AggregateExec>() {
        let is_plain = grouping.group_expr().is_single() && grouping.limit_options().is_none();
        grouping.group_expr().expr().get(column).filter(|_| is_plain).map_or(vec![], |(key, _)| of_first(key))
    } else if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        in_join(join, column)
    } else if node.is::<RepartitionExec>()
        || node.is::<CoalescePartitionsExec>()
        || node.is::<CooperativeExec>()
        || node.is::<UnionExec>()
        || node.downcast_ref().is_some_and(ConformExec::changes_nothing)
        || node.is::<super::keys::KeysExec>()
    {
        (0..children.len()).map(|child| (child, column)).collect()
    } else {
        vec![]
    }
}

fn in_join(join: &HashJoinExec, column: usize) -> Vec<Origin> {
    let Some((side, at)) = origins(join)[column].filter(|_| !join.null_aware) else { return vec![] };
    match (join.join_type(), side) {
        (JoinType::Left, 1) | (JoinType::Right, 0) | (JoinType::Full, _) => vec![],
        (JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi, _) => {
            let keys = join
                .on()
                .iter()
                .map(|(left, right)| [column_of(left, &**join.left()), column_of(right, &**join.right())]);
            let equal = keys
                .filter(|pair| pair[side] == Some(at))
                .filter_map(|pair| Some((1 - side, pair[1 - side]?)));
            equal.take(1).chain([(side, at)]).collect()
        }
        _ => vec![(side, at)],
    }
}
