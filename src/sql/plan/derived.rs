//! What a `SELECT` computes in steps of their own. Its expressions hold a column in place of each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::common::Column;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, LogicalPlan, Window};
use indexmap::IndexMap;

use super::columns::{columns_in, free_name, replace, used_columns};
use super::correlated::with_subquery;
use super::steps::{array_join, extend, filter};
use crate::error::Result;
use crate::functions::Operand;

/// The earliest point at which a value exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sql) enum Stage {
    Rows,
    Groups,
    Windows,
}

/// A value that is computed as late as its uses allow.
#[derive(PartialEq)]
pub(in crate::sql) enum Computation {
    /// All its uses must see the same.
    Random,
    /// `arrayJoin`, which makes a row of each element.
    Element,
    /// As that, for the numbers of the sets of subtotals.
    Set,
    /// One that uses the columns of each row, with a start for the names of its own new columns.
    Subquery(String),
}

#[derive(Default)]
pub(in crate::sql) struct Derived {
    aggregates: IndexMap<Expr, String>,
    windows: IndexMap<Expr, String>,
    /// Those that are not in the plan yet. Each uses only earlier ones.
    pending: Vec<(Computation, Operand, String)>,
    stages: BTreeMap<String, Stage>,
}

impl Derived {
    pub fn has_aggregates(&self) -> bool {
        !self.aggregates.is_empty()
    }

    fn stages_in(&self, expr: &Expr) -> Vec<Stage> {
        let columns = if self.stages.is_empty() { BTreeSet::new() } else { columns_in([expr]) };
        let own = columns.iter().filter(|column| column.relation.is_none());
        own.filter_map(|column| self.stages.get(&column.name).copied()).collect()
    }

    pub fn stage(&self, expr: &Expr) -> Stage {
        self.stages_in(expr).into_iter().max().unwrap_or(Stage::Rows)
    }

    pub fn is_used_by(&self, expr: &Expr) -> bool {
        !self.stages_in(expr).is_empty()
    }

    fn name(&mut self, wanted: &str, stage: Stage) -> String {
        let name = free_name(wanted, |name| self.stages.contains_key(name));
        self.stages.insert(name.clone(), stage);
        name
    }

    /// `result` with a column for each aggregate and window function in it.
    pub fn extract(&mut self, mut result: Operand) -> Result<Operand> {
        replace(&mut result.expr, &mut |part| {
            let name = match (part, self.aggregates.get(part).or(self.windows.get(part))) {
                (_, Some(name)) => name.clone(),
                // DataFusion's rules pass over an aggregate with an alias, so it keeps its own name where it can.
                (Expr::AggregateFunction(_), _) => {
                    let name = self.name(&part.schema_name().to_string(), Stage::Groups);
                    self.aggregates.entry(part.clone()).or_insert(name).clone()
                }
                (Expr::WindowFunction(_), _) => {
                    let name = self.name(&format!("__window_{}", self.windows.len() + 1), Stage::Windows);
                    self.windows.entry(part.clone()).or_insert(name).clone()
                }
                _ => return None,
            };
            Some(Column::new_unqualified(name))
        })?;
        Ok(result)
    }

    /// The column that has `computation` of `input`. As in ClickHouse, equal calls of `arrayJoin` are one.
    pub fn computed(&mut self, computation: Computation, input: Operand) -> Expr {
        let is_same = |(known, array, _): &&(Computation, Operand, String)| {
            [known, &computation] == [&Computation::Element; 2]
                && array.expr == input.expr
                && array.of == input.of
        };
        let name = self.pending.iter().find(is_same).map(|(.., name)| name.clone()).unwrap_or_else(|| {
            let name = self.name(&format!("__value_{}", self.pending.len() + 1), self.stage(&input.expr));
            self.pending.push((computation, input, name.clone()));
            name
        });
        Expr::Column(Column::new_unqualified(name))
    }

    /// All that it computes from.
    pub(super) fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.aggregates
            .keys()
            .chain(self.windows.keys())
            .chain(self.pending.iter().map(|(_, input, _)| &input.expr))
    }

    pub(super) fn take_aggregates(&mut self) -> Vec<Expr> {
        let named = |(expr, name): (Expr, String)| {
            if expr.schema_name().to_string() == name { expr } else { expr.alias(name) }
        };
        std::mem::take(&mut self.aggregates).into_iter().map(named).collect()
    }

    /// Whether `column` is still to be computed.
    pub(super) fn is_pending(&self, column: &Column) -> bool {
        let mut names = self.windows.values().chain(self.pending.iter().map(|(.., name)| name));
        column.relation.is_none() && names.any(|name| *name == column.name)
    }

    /// Changes all that is still to be computed.
    pub(super) fn rewrite(&mut self, change: &mut dyn FnMut(&mut Expr) -> Result<()>) -> Result<()> {
        for (mut window, name) in std::mem::take(&mut self.windows) {
            change(&mut window)?;
            self.windows.insert(window, name);
        }
        self.pending.iter_mut().try_for_each(|(_, input, _)| change(&mut input.expr))
    }

    /// `plan` with only the rows that meet `condition`. What needs no pending value is tested first.
    pub(super) fn filter(&mut self, mut plan: LogicalPlan, condition: Expr) -> Result<LogicalPlan> {
        if self.pending.is_empty() {
            return filter(plan, condition);
        }
        let is_late = |part: &Expr| columns_in([part]).iter().any(|column| self.is_pending(column));
        let (late, early): (Vec<_>, Vec<_>) =
            split_conjunction_owned(condition).into_iter().partition(is_late);
        for condition in [early, late].into_iter().filter_map(conjunction) {
            plan = filter(self.provide(plan, [&condition])?, condition)?;
        }
        Ok(plan)
    }

    /// `plan` with the pending values that `exprs` use.
    pub(super) fn provide<'a>(
        &mut self,
        plan: LogicalPlan,
        exprs: impl IntoIterator<Item = &'a Expr>,
    ) -> Result<LogicalPlan> {
        if self.pending.is_empty() {
            return Ok(plan);
        }
        let mut needed = columns_in(exprs);
        for (_, input, name) in self.pending.iter().rev() {
            if needed.contains(&Column::new_unqualified(name)) {
                used_columns(&input.expr, &mut needed);
            }
        }
        self.pending
            .extract_if(.., |(.., name)| needed.contains(&Column::new_unqualified(&*name)))
            .try_fold(plan, add)
    }

    pub(super) fn provide_all(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        self.pending.drain(..).try_fold(plan, add)
    }

    /// `plan` with its window functions. Those with the same keys share a step.
    pub(super) fn provide_windows(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let windows = std::mem::take(&mut self.windows);
        let (mut plan, mut steps) = (self.provide(plan, windows.keys())?, IndexMap::<_, Vec<Expr>>::new());
        for (expr, name) in windows {
            if let Expr::WindowFunction(window) = &expr {
                let keys = (window.params.partition_by.clone(), window.params.order_by.clone());
                steps.entry(keys).or_default().push(expr.alias(name));
            }
        }
        // Rows that are sorted by more keys may already suit a window with fewer.
        steps.sort_by_key(|(partition, order), _| std::cmp::Reverse(partition.len() + order.len()));
        for functions in steps.into_values() {
            plan = LogicalPlan::Window(Window::try_new(functions, Arc::new(plan))?);
        }
        Ok(plan)
    }
}

fn add(plan: LogicalPlan, (computation, input, name): (Computation, Operand, String)) -> Result<LogicalPlan> {
    match computation {
        Computation::Random => extend(plan, vec![input.expr.alias(name)]),
        Computation::Subquery(prefix) => with_subquery(plan, input.expr, &name, &prefix),
        Computation::Element | Computation::Set => array_join(plan, &[(input, name)], false),
    }
}
