//! Plans a `SELECT` with DataFusion, and ClickHouse's meaning.
//!
//! DataFusion's planner keeps its relational work. Each call and literal is disguised as an operator that
//! only [`planner`] knows, so that expressions get ClickHouse's types before anything is optimised.

mod aliases;
mod calls;
mod ctes;
mod file;
mod numbers;
mod planner;
mod select;
mod subqueries;
mod tables;

use std::ops::ControlFlow;
use std::sync::Arc;

pub(super) use ctes::inline as inline_ctes;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{LogicalPlan, Sort, SortExpr};
use datafusion::sql::sqlparser::ast::{Query, VisitMut, VisitorMut};
use planner::Planner;
pub(super) use tables::reference;

use super::execute::Execution;
use crate::error::{Error, Result};
use crate::format::read::Structure;
use crate::functions::{Operand, nan_last};
use crate::types::ColumnType;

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
    pub(in crate::sql) async fn plan(&self, mut query: Query) -> Result<LogicalPlan> {
        ctes::inline(&mut query)?;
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
