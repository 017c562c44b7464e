//! Plans a `SELECT` with DataFusion, and ClickHouse's meaning.
//!
//! DataFusion's planner keeps its relational work. Each call and literal is disguised as an operator that
//! only [`planner`] knows, so that expressions get ClickHouse's types before anything is optimised.

mod aliases;
mod all;
mod array_join;
mod calls;
mod ctes;
mod file;
mod limit_by;
mod numbers;
mod planner;
mod select;
mod sets;
mod subqueries;
mod tables;
mod values;

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::common::tree_node::Transformed;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan, Sort, SortExpr};
use datafusion::sql::sqlparser::ast::{Query, VisitMut, VisitorMut};
use planner::Planner;

use super::execute::Execution;
use crate::engine::View;
use crate::error::{Error, Result};
use crate::format::read::Structure;
use crate::functions::{Kernel, Operand, nan_last};
use crate::schema::Column;
use crate::stack::with_stack;
use crate::syntax::limits::{MAX_SELECTS, check_shape, planning_stack, too_many_selects};
use crate::types::ColumnType;

pub(super) use ctes::inline as inline_ctes;
pub(super) use tables::reference;

pub(super) fn structure_of(plan: &LogicalPlan) -> Structure {
    plan.schema().fields().iter().map(|field| (field.name().clone(), ColumnType::of(field))).collect()
}

fn flow(outcome: Result<()>) -> ControlFlow<Error> {
    outcome.err().map_or(ControlFlow::Continue(()), ControlFlow::Break)
}

fn visit(node: &mut impl VisitMut, visitor: &mut impl VisitorMut<Break = Error>) -> Result<()> {
    node.visit(visitor).break_value().map_or(Ok(()), Err)
}

impl Execution<'_> {
    /// `query` has been desugared.
    pub(in crate::sql) async fn plan(&self, query: Query) -> Result<LogicalPlan> {
        let (stack, mut planning) = (planning_stack(&query)?, Box::pin(self.plan_checked(query)));
        poll_fn(|context| {
            stacker::maybe_grow(stack, 2 * stack, || with_stack(|| planning.as_mut().poll(context)))
        })
        .await
    }

    async fn plan_checked(&self, mut query: Query) -> Result<LogicalPlan> {
        ctes::inline(&mut query)?;
        if self.view_depth > 0 {
            let selects = check_shape(&query)?;
            if self.selects_in_views.fetch_add(selects, Ordering::Relaxed) + selects > MAX_SELECTS {
                return Err(too_many_selects());
            }
        }
        array_join::rewrite_clauses(&mut query)?;
        let tables = self.resolve_tables(&mut query).await?;
        select::rewrite(&mut query, &tables)?;
        let mut planner = Planner::new(tables, Arc::clone(self.state()), self.now);
        calls::disguise(&mut query, &mut planner, &self.current_database)?;
        self.resolve_subqueries(&mut query, &mut planner).await?;
        planner.plan(query)
    }
}

/// ClickHouse puts NaN after the numbers in either direction, and before NULL.
fn sort_nan_last(plan: LogicalPlan) -> Result<LogicalPlan> {
    let change = |plan| {
        let LogicalPlan::Sort(sort) = plan else { return Ok(Transformed::no(plan)) };
        let mut order = vec![];
        for key in sort.expr {
            let operand = Operand::from_expr(key.expr.clone(), sort.input.schema())?;
            if !operand.of.kind.is_float() {
                order.push(key);
                continue;
            }
            order.push(key.with_expr(nan_last(&operand)?));
            order.extend(
                operand.of.nullable.then(|| SortExpr::new(key.expr.is_null(), !key.nulls_first, false)),
            );
        }
        Ok(Transformed::yes(LogicalPlan::Sort(Sort { expr: order, ..sort })))
    };
    Ok(plan.transform_up_with_subqueries(change)?.data)
}

/// The columns of a table that is made for the rows of `plan`.
pub(super) fn columns_of(plan: &LogicalPlan) -> Vec<Column> {
    let column = |(position, (name, of))| {
        let mut column = Column::new(name, Some(of));
        column.function = simple_function(plan, position);
        column
    };
    structure_of(plan).into_iter().enumerate().map(column).collect()
}

/// The function of a `SimpleAggregateFunction` that a column is, or is made by `-SimpleState`. Types do not carry it.
fn simple_function(plan: &LogicalPlan, position: usize) -> Option<String> {
    let in_input = |input: &LogicalPlan, expr: &Expr| {
        let mut expr = expr.clone().unalias();
        while let Some((kernel, [inner])) = Kernel::of(&expr)
            && (kernel.is_label() || kernel.simple_state().is_some())
        {
            if let Some(function) = kernel.simple_state() {
                return Some(function.into());
            }
            expr = inner.clone();
        }
        simple_function(input, input.schema().maybe_index_of_column(expr.try_as_col()?)?)
    };
    match plan {
        LogicalPlan::Projection(projection) => in_input(&projection.input, &projection.expr[position]),
        LogicalPlan::Aggregate(aggregate) => in_input(&aggregate.input, aggregate.group_expr.get(position)?),
        LogicalPlan::TableScan(scan) => source_as_provider(&scan.source)
            .ok()?
            .downcast_ref::<View>()?
            .storage
            .definition()
            .columns
            .find(plan.schema().field(position).name())
            .ok()?
            .function
            .clone(),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => simple_function(plan.inputs()[0], position),
        _ => plan
            .inputs()
            .into_iter()
            .find_map(|input| in_input(input, &Expr::Column(plan.schema().qualified_field(position).into()))),
    }
}
