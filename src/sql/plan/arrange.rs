//! The last steps of a `SELECT`: its results, `DISTINCT`, their order and their limits.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{Column, DFSchema};

use datafusion::functions_window::rank::rank_udwf;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Sort, SortExpr, lit};
use indexmap::IndexMap;

use super::columns::{free_name, replace};
use super::steps::{filter, limit_by, project, ranked};
use crate::error::Result;
use crate::functions::Operand;
use crate::syntax::Span;

/// A column of the result.
pub(in crate::sql) struct Output {
    /// Results that are columns of different tables can have the same name.
    pub name: Column,
    pub value: Operand,
    /// Whether its value is a column, which it shows in that column's own Arrow type.
    pub is_column: bool,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::sql) struct Slice {
    pub offset: u64,
    pub count: Option<u64>,
}

#[derive(Default)]
pub(in crate::sql) struct Arrangement {
    pub is_distinct: bool,
    pub order: Vec<(SortExpr, Span)>,
    pub limits_by: Vec<(Slice, Vec<(Expr, Span)>)>,
    pub limit: Slice,
    pub with_ties: bool,
}

impl Slice {
    pub fn of(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let rows = |count: u64| count.min(i64::MAX as u64) as usize;
        Ok(match self {
            Self { offset: 0, count: None } => plan,
            Self { offset, count } => {
                LogicalPlanBuilder::from(plan).limit(rows(offset), count.map(rows))?.build()?
            }
        })
    }
}

impl Output {
    /// Its expression in a projection, and the column that this makes.
    fn projected(self, input: &DFSchema) -> Result<(Expr, Column)> {
        let expr = match self.value.expr {
            Expr::Column(column) if self.is_column && column == self.name => {
                return Ok((Expr::Column(column.clone()), column));
            }
            column if self.is_column => column,
            expr => Operand { expr, of: self.value.of }.into_value(input)?,
        };
        Ok((expr.alias_qualified(self.name.relation.clone(), &self.name.name), self.name))
    }
}

impl Arrangement {
    pub(super) fn plan(mut self, input: LogicalPlan, outputs: Vec<Output>) -> Result<LogicalPlan> {
        let has_keys = !self.order.is_empty() || !self.limits_by.is_empty();
        let values: Vec<_> =
            outputs.iter().filter(|_| has_keys).map(|output| output.value.expr.clone()).collect();
        let projected = outputs.into_iter().map(|output| output.projected(input.schema()));
        let (mut exprs, results): (Vec<_>, Vec<_>) = projected.collect::<Result<_>>()?;
        let carried = if has_keys { self.rebase(values, &results)? } else { vec![] };
        let results = Vec::from_iter(results.into_iter().map(Expr::Column));

        let order = Vec::from_iter(self.order.into_iter().map(|(key, _)| key));
        let is_whole = carried.is_empty();
        exprs.extend(carried);
        let mut plan = project(input, exprs)?;
        plan = match (self.is_distinct, is_whole) {
            (false, _) => plan,
            (true, true) => LogicalPlanBuilder::from(plan).distinct()?.build()?,
            (true, false) => limit_by(plan, results.clone(), order.clone(), 0, 1)?,
        };
        for (slice, keys) in self.limits_by {
            let keys = keys.into_iter().map(|(key, _)| key).collect();
            plan = limit_by(plan, keys, order.clone(), slice.offset, slice.count.unwrap_or(u64::MAX))?;
        }
        if let Some(count) = self.limit.count.take_if(|count| self.with_ties && *count > 0) {
            let (rows, rank) = ranked(plan, rank_udwf(), vec![], order.clone())?;
            plan = filter(rows, rank.lt_eq(lit(self.limit.offset.saturating_add(count))))?;
        }
        if !order.is_empty() {
            plan = LogicalPlan::Sort(Sort { expr: order, input: Arc::new(plan), fetch: None });
        }
        if plan.schema().fields().len() > results.len() {
            plan = project(plan, results)?;
        }
        self.limit.of(plan)
    }

    /// Makes its keys use the `results` that have the `values`. Gives the other columns that they need.
    fn rebase(&mut self, values: Vec<Expr>, results: &[Column]) -> Result<Vec<Expr>> {
        let shown: IndexMap<_, _> =
            values.into_iter().zip(results).filter(|(value, _)| value.as_literal().is_none()).collect();
        let mut names = BTreeSet::from_iter(results.iter().map(|result| result.name.clone()));
        let mut carried = IndexMap::new();
        let mut column_for = |part: &Expr| match (shown.get(part), part) {
            (Some(result), _) => Some((*result).clone()),
            (None, Expr::Column(own)) => {
                let column = carried.entry(own.clone()).or_insert_with(|| {
                    let name = free_name(&own.name, |name| names.contains(name));
                    let column = if name == own.name { own.clone() } else { Column::new_unqualified(name) };
                    names.insert(column.name.clone());
                    column
                });
                Some(column.clone())
            }
            _ => None,
        };
        let keys = self.limits_by.iter_mut().flat_map(|(_, keys)| keys).map(|(key, _)| key);
        for key in self.order.iter_mut().map(|(key, _)| &mut key.expr).chain(keys) {
            replace(key, &mut column_for)?;
        }
        let named = |(own, column): (Column, Column)| {
            if own == column { Expr::Column(own) } else { Expr::Column(own).alias(column.name) }
        };
        Ok(carried.into_iter().map(named).collect())
    }
}
