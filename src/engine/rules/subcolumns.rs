//! Moves each expression that needs only a subcolumn to a projection straight above its table's scan, which can then
//! read that alone.
//!
//! DataFusion's rule for struct fields would also move one below an outer join, where `x IS NULL` means something else.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Projection};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::source::reads_ours;
use crate::functions::subcolumns_in;

#[derive(Debug)]
pub(crate) struct TakeSubcolumnsEarly;

fn is_scan(plan: &LogicalPlan) -> bool {
    if let LogicalPlan::SubqueryAlias(alias) = plan { is_scan(&alias.input) } else { reads_ours(plan) }
}

fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

fn projection(exprs: Vec<Expr>, input: LogicalPlan) -> Option<LogicalPlan> {
    Projection::try_new(exprs, Arc::new(input)).ok().map(LogicalPlan::Projection)
}

fn with_inputs(plan: LogicalPlan, inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    let mut inputs = inputs.into_iter();
    plan.map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?.data.recompute_schema()
}

fn column_named(plan: &LogicalPlan, name: &str) -> Option<Expr> {
    plan.schema().qualified_field_with_unqualified_name(name).ok().map(Expr::from)
}

/// `plan` with one more column, called `name`, which is `expr` of its `column` as a scan gives that.
#[recursive::recursive]
fn providing(plan: &LogicalPlan, column: &Column, expr: &Expr, name: &str) -> Option<LogicalPlan> {
    let (position, mut inputs) = (plan.schema().maybe_index_of_column(column)?, plan.inputs());
    let of = |column: &Column| {
        let replace = |expr: Expr| {
            Ok(if expr.try_as_col().is_some() {
                Transformed::yes(column.clone().into())
            } else {
                Transformed::no(expr)
            })
        };
        Some(expr.clone().transform_up(replace).ok()?.data.alias(name))
    };
    let (side, column) = match plan {
        _ if is_scan(plan) => return projection([columns(plan), vec![of(column)?]].concat(), plan.clone()),
        LogicalPlan::Projection(Projection { expr: exprs, input, .. }) => {
            let column = exprs[position].clone().unalias().try_as_col()?.clone();
            let (more, input) = match is_scan(input) {
                true => (of(&column)?, LogicalPlan::clone(input)),
                false => providing(input, &column, expr, name)
                    .and_then(|input| Some((column_named(&input, name)?, input)))?,
            };
            return projection([&exprs[..], &[more]].concat(), input);
        }
        LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_) => (0, inputs[0].schema().qualified_field(position).into()),
        LogicalPlan::Join(join) => {
            use JoinType::{Inner, Left, LeftAnti, LeftSemi, Right, RightAnti, RightSemi};
            match (
                join.join_type,
                join.left.schema().has_column(column),
                join.right.schema().has_column(column),
            ) {
                (Inner | Left | LeftSemi | LeftAnti, true, false) => (0, column.clone()),
                (Inner | Right | RightSemi | RightAnti, false, true) => (1, column.clone()),
                _ => return None,
            }
        }
        _ => return None,
    };
    let input = providing(inputs[side], &column, expr, name)?;
    inputs[side] = &input;
    with_inputs(plan.clone(), inputs.into_iter().cloned().collect()).ok()
}

impl OptimizerRule for TakeSubcolumnsEarly {
    fn name(&self) -> &str {
        "mergetree_take_subcolumns_early"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let can_change = match &plan {
            LogicalPlan::Projection(projection) => !is_scan(&projection.input),
            LogicalPlan::Aggregate(aggregate) => !matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]),
            other => matches!(other, LogicalPlan::Sort(_) | LogicalPlan::Filter(_) | LogicalPlan::Join(_)),
        };
        let exprs = if can_change { plan.expressions() } else { vec![] };
        let (mut inputs, mut moved) = (vec![], vec![]);
        for old in plan.inputs() {
            let field_of = |column: &Column| {
                Some(old.schema().field(old.schema().maybe_index_of_column(column)?).as_ref().clone())
            };
            let mut new = None;
            for used in subcolumns_in(&exprs, |_| false, &field_of) {
                let name = config.alias_generator().next("__subcolumn");
                if let Some(input) = providing(new.as_ref().unwrap_or(old), used.column, used.expr, &name) {
                    moved.extend(column_named(new.insert(input), &name).map(|column| (used.expr, column)));
                }
            }
            inputs.push(new);
        }
        if moved.is_empty() {
            return Ok(Transformed::no(plan));
        }
        let inputs = inputs
            .into_iter()
            .zip(plan.inputs())
            .map(|(new, old)| new.unwrap_or_else(|| old.clone()))
            .collect();
        let (names, own) = (NamePreserver::new(&plan), columns(&plan));
        let replace = |expr: Expr| {
            let column = moved.iter().find(|(old, _)| **old == expr).map(|(_, column)| column.clone());
            Ok(column.map_or(Transformed::no(expr), Transformed::yes))
        };
        let plan = plan.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_down(replace)?.update_data(|expr| name.restore(expr)))
        })?;
        let plan = with_inputs(plan.data, inputs)?;
        if plan.schema().fields().len() == own.len() {
            return Ok(Transformed::yes(plan));
        }
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(own, Arc::new(plan))?)))
    }
}
