//! Settles the inner parts of a query first.
//!
//! A subquery that stands alone becomes a constant or a set, which can prune. The sides of a `UNION` get
//! their common types, which DataFusion would choose only after the expressions above had been bound.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::array::new_empty_array;
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::Column;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::logical_expr::Union;
use datafusion::logical_expr::{Expr as LogicalExpr, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{
    Expr, Query, SetExpr, SetOperator, SetQuantifier, VisitMut, VisitorMut,
};

use super::planner::{Planner, disguised};
use super::structure_of;
use crate::error::{Result, bail};
use crate::functions::Operand;
use crate::sql::execute::Execution;
use crate::stack::with_stack;
use crate::syntax::limits::{may_reach, too_deep};
use crate::syntax::{Cursor, quote};
use crate::types::{ColumnType, Kind, Overflow, common_type, convert};

/// Boxed, because a visitor's frames hold hundreds of these.
enum Inner {
    Scalar(Box<Query>),
    Set(Box<Query>),
    Union(Box<SetExpr>),
}

enum Settled {
    Constant(Box<Expr>),
    Body(Box<SetExpr>),
}

/// Goes to the innermost part that is not among the first `skipped`. It puts `settled` in its place, or
/// without that gives the part.
struct Next {
    skipped: usize,
    settled: Option<Settled>,
}

impl Next {
    fn is_here(&mut self) -> bool {
        let is_here = self.skipped == 0;
        self.skipped = self.skipped.saturating_sub(1);
        is_here
    }
}

impl VisitorMut for Next {
    type Break = Option<Inner>;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Option<Inner>> {
        if !matches!(expr, Expr::Subquery(_) | Expr::InSubquery { .. }) || !self.is_here() {
            return ControlFlow::Continue(());
        }
        *expr = match (&*expr, self.settled.take()) {
            (Expr::InSubquery { expr: x, negated, .. }, Some(Settled::Constant(set))) => {
                disguised(if *negated { "notIn" } else { "in" }, vec![(**x).clone(), *set])
            }
            (_, Some(Settled::Constant(value))) => *value,
            (Expr::InSubquery { subquery, .. }, _) => {
                return ControlFlow::Break(Some(Inner::Set(subquery.clone())));
            }
            (Expr::Subquery(subquery), _) => {
                return ControlFlow::Break(Some(Inner::Scalar(subquery.clone())));
            }
            _ => return ControlFlow::Continue(()),
        };
        ControlFlow::Break(None)
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Option<Inner>> {
        if !matches!(*query.body, SetExpr::SetOperation { .. }) || !self.is_here() {
            return ControlFlow::Continue(());
        }
        let Some(Settled::Body(body)) = self.settled.take() else {
            return ControlFlow::Break(Some(Inner::Union(query.body.clone())));
        };
        query.body = body;
        ControlFlow::Break(None)
    }
}

impl Execution<'_> {
    pub(super) async fn resolve_subqueries(&self, query: &mut Query, planner: &mut Planner) -> Result<()> {
        let mut skipped = 0;
        while let ControlFlow::Break(Some(inner)) = query.visit(&mut Next { skipped, settled: None }) {
            let is_set = matches!(inner, Inner::Set(_));
            let settled = match inner {
                Inner::Union(body) => {
                    let table = ViewTable::new(set_operation(*body, planner, 1)?, None);
                    let name = quote::backquoted(&planner.add_table(provider_as_source(Arc::new(table))));
                    Settled::Body(Cursor::parse(&format!("SELECT * FROM {name}"), Cursor::query)?.body)
                }
                Inner::Scalar(subquery) | Inner::Set(subquery) => {
                    // It may use the outer query's columns. If it is simply wrong, planning the whole says so.
                    let Ok(plan) = planner.plan(*subquery) else {
                        skipped += 1;
                        continue;
                    };
                    Settled::Constant(Box::new(planner.constant(self.evaluate(plan, is_set).await?)))
                }
            };
            _ = query.visit(&mut Next { skipped, settled: Some(settled) });
        }
        Ok(())
    }

    /// Its rows as an array, or its one row. Several columns make a tuple.
    pub(in crate::sql) async fn evaluate(&self, plan: LogicalPlan, is_set: bool) -> Result<Operand> {
        let types: Vec<_> = structure_of(&plan).into_iter().map(|(_, of)| of).collect();
        let frame = self.frame(plan);
        let batches = if is_set { frame } else { frame.limit(0, Some(2))? }.collect().await?;
        let of = match &types[..] {
            [only] => only.clone(),
            _ => Kind::tuple(types).into(),
        };
        let values = match batches
            .first()
            .map(|first| concat_batches(first.schema_ref(), &batches))
            .transpose()?
        {
            None => new_empty_array(&of.data_type()),
            Some(rows) if rows.num_columns() == 1 => convert(rows.column(0), &of, &of, Overflow::Wrap)?,
            Some(rows) => {
                of.kind.assemble(rows.columns().to_vec(), OffsetBuffer::new_empty(), rows.num_rows(), None)?
            }
        };
        let scalar = of.or_null(!of.kind.is_composite());
        match values.len() {
            rows if is_set => {
                let array = Kind::array(of);
                Operand::first_of(
                    &array.assemble(vec![values], OffsetBuffer::from_lengths([rows]), 1, None)?,
                    array.into(),
                )
            }
            0 if scalar.nullable => Ok(Operand::constant(scalar.default_value()?, scalar)),
            1 => Operand::first_of(&values, scalar),
            rows => bail!(
                Invalid,
                "a subquery that stands for one value gave {}",
                if rows == 0 { "no row" } else { "several rows" }
            ),
        }
    }
}

/// A chain of one kind of `UNION` becomes one node, however long it is.
fn set_operation(body: SetExpr, planner: &Planner, depth: usize) -> Result<LogicalPlan> {
    let SetExpr::SetOperation { mut left, op, set_quantifier, right } = body else {
        return planner.plan(Query { body: Box::new(body), ..*Cursor::parse("SELECT 1", Cursor::query)? });
    };
    if !may_reach(depth) {
        return Err(too_deep());
    }
    let mut sides = vec![right];
    while matches!(*left, SetExpr::SetOperation { op: SetOperator::Union, set_quantifier: inner, .. } if op == SetOperator::Union && inner == set_quantifier)
    {
        if let SetExpr::SetOperation { left: rest, right, .. } = *left {
            sides.push(right);
            left = rest;
        }
    }
    sides.push(left);
    let sides = sides
        .into_iter()
        .rev()
        .map(|side| with_stack(|| set_operation(*side, planner, depth + 1)))
        .collect::<Result<Vec<_>>>()?;
    let mut common = structure_of(&sides[0]);
    for others in sides[1..].iter().map(structure_of) {
        if common.len() != others.len() {
            bail!(Invalid, "the sides of {op} have {} and {} columns", common.len(), others.len());
        }
        for ((name, a), (_, b)) in common.iter_mut().zip(&others).filter(|((_, a), (_, b))| a != b) {
            *a = common_type([&*a, b]).map_err(|error| error.at(format_args!("{op}, column {name}")))?;
        }
    }
    let converted = |(side, number): (LogicalPlan, usize)| -> Result<LogicalPlan> {
        let column = |(column, (name, of)): (Column, &(String, ColumnType))| {
            Ok(Operand::from_expr(LogicalExpr::Column(column), side.schema())?
                .cast(of)?
                .into_value(side.schema())?
                .alias(name))
        };
        let columns =
            side.schema().columns().into_iter().zip(&common).map(column).collect::<Result<Vec<_>>>()?;
        Ok(LogicalPlanBuilder::from(side).project(columns)?.alias(format!("side_{number}"))?.build()?)
    };
    let mut sides = sides.into_iter().zip(1..).map(converted).collect::<Result<Vec<_>>>()?;
    let union = |sides: Vec<LogicalPlan>| {
        Union::try_new_with_loose_types(sides.into_iter().map(Arc::new).collect()).map(LogicalPlan::Union)
    };
    Ok(match (op, set_quantifier) {
        (SetOperator::Union, SetQuantifier::All) => union(sides)?,
        (SetOperator::Union, SetQuantifier::Distinct) => {
            LogicalPlanBuilder::from(union(sides)?).distinct()?.build()?
        }
        (SetOperator::Union, _) => bail!(Invalid, "write UNION ALL or UNION DISTINCT"),
        (SetOperator::Intersect, SetQuantifier::Distinct) => {
            LogicalPlanBuilder::intersect(sides.remove(0), sides.remove(0), false)?
        }
        (_, SetQuantifier::Distinct) => LogicalPlanBuilder::except(sides.remove(0), sides.remove(0), false)?,
        // ClickHouse counts how often a row occurs on each side, and DataFusion does not.
        _ => bail!(Unsupported, "{op} is supported only as {op} DISTINCT"),
    })
}
