//! A rule that gets the results of some aggregates from others that are cheaper.
//!
//! It comes after the choice of a projection, which knows aggregates as they were written.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result as DataFusionResult;
use datafusion::functions_aggregate::count::{Count, count};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, Projection, cast, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::integer::OfIntegers;
use crate::functions::Kernel;
use crate::types::Kind;

#[derive(Debug)]
pub(crate) struct FewerAggregates;

/// The call and its one argument, if it has no other clause.
fn plain_call(expr: &Expr) -> Option<(&AggregateFunction, &Expr)> {
    let Expr::AggregateFunction(call) = expr else { return None };
    let is_plain = !call.params.distinct && call.params.filter.is_none() && call.params.order_by.is_empty();
    if let [arg] = &call.params.args[..] { is_plain.then_some((call, arg)) } else { None }
}

/// Of `sum(x + k)` or `sum(x - k)` over integers: `x`, `k`, and whether it subtracts.
///
/// The sum wraps around at 64 bits, and `x + k` either does so too or is wide enough not to.
fn shifted_sum(expr: &Expr) -> Option<(&Expr, &Expr, bool)> {
    let (call, arg) = plain_call(expr)?;
    call.func.inner().downcast_ref::<OfIntegers>().filter(|function| function.reducer.name() == "sum")?;
    let (kernel, [a, b]) = Kernel::of(arg)? else { return None };
    kernel
        .arg_types
        .iter()
        .all(|of| matches!(of.kind, Kind::Int(_)) && of.kind == kernel.result.kind)
        .then_some(())?;
    let is_constant = |expr: &Expr| expr.as_literal().is_some_and(|value| !value.is_null());
    match kernel.identity().0 {
        name @ ("plus" | "minus") if is_constant(b) => Some((a, b, name == "minus")),
        "plus" if is_constant(a) => Some((b, a, false)),
        _ => None,
    }
}

/// The count of the values of `x`, which is that of the rows if none is NULL.
fn count_of(x: &Expr, input: &DFSchema) -> Expr {
    count(if x.try_as_col().is_some() && !x.nullable(input).unwrap_or(true) { lit(1_i64) } else { x.clone() })
}

impl OptimizerRule for FewerAggregates {
    fn name(&self) -> &str {
        "mergetree_fewer_aggregates"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> DataFusionResult<Transformed<LogicalPlan>> {
        let LogicalPlan::Aggregate(Aggregate { input, group_expr, aggr_expr, schema, .. }) = &plan else {
            return Ok(Transformed::no(plan));
        };
        if aggr_expr.len() < 2 {
            return Ok(Transformed::no(plan));
        }
        let all = Vec::from_iter(aggr_expr.iter().map(|call| call.clone().unalias()));
        let (mut calls, mut results) = (Vec::<Expr>::new(), vec![]);
        let mut result_of = |call: Expr| {
            let at = calls.iter().position(|known| *known == call).unwrap_or(calls.len());
            calls.extend((at == calls.len()).then_some(call));
            Expr::Column(Column::new_unqualified(format!("__aggregate_{at}")))
        };
        let keys = schema.fields().len() - all.len();
        for (call, field) in all.iter().zip(&schema.fields()[keys..]) {
            results.push(match (shifted_sum(call), plain_call(call)) {
                (Some((x, shift, subtracts)), Some((sum, _))) if !call.is_volatile() => {
                    let of = |number: Expr| cast(number, field.data_type().clone());
                    let shifts = of(shift.clone()) * of(result_of(count_of(x, input.schema())));
                    let sum = result_of(sum.func.call(vec![x.clone()]));
                    if subtracts { sum - shifts } else { sum + shifts }
                }
                (_, Some((function, x))) if function.func.inner().is::<Count>() => {
                    result_of(count_of(x, input.schema()))
                }
                _ => result_of(call.clone()),
            });
        }
        let has_sets = group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)));
        if has_sets || calls.len() >= all.len() || all.iter().any(Expr::is_volatile) {
            return Ok(Transformed::no(plan));
        }
        let named = calls.into_iter().enumerate().map(|(at, call)| call.alias(format!("__aggregate_{at}")));
        let fewer = Aggregate::try_new(Arc::clone(input), group_expr.clone(), named.collect())?;
        let mut columns = schema.columns().into_iter();
        let mut outputs = Vec::from_iter(columns.by_ref().take(keys).map(Expr::Column));
        outputs.extend(
            results
                .into_iter()
                .zip(columns)
                .map(|(result, column)| result.alias_qualified(column.relation, column.name)),
        );
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(
            outputs,
            Arc::new(LogicalPlan::Aggregate(fewer)),
        )?)))
    }
}
