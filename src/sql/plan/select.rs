//! The steps of a `SELECT`, in the order in which its rows go through them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::common::Column;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};
use indexmap::{IndexMap, IndexSet};

use super::arrange::{Arrangement, Output};
use super::columns::{columns_in, free_name, replace};
use super::derived::Derived;
use super::empty_groups::or_empty_groups;
use super::source::Source;
use super::steps::numbered;
use crate::error::{Result, error};
use crate::syntax::Span;

/// An expression, and where it was written.
pub(in crate::sql) type Located<T = Expr> = (T, Span);

pub(in crate::sql) struct Select {
    pub source: Source,
    /// The columns of the source that subqueries use, however deep.
    pub reached: BTreeSet<Column>,
    /// What the query calls those columns of the source that the plan calls otherwise.
    pub renamed: BTreeMap<Column, String>,
    pub derived: Derived,
    pub filter: Option<Expr>,
    pub keys: Vec<Expr>,
    /// The values of the `keys` for each group that stands in if there are no rows.
    pub groups_of_no_rows: Vec<Vec<Expr>>,
    pub having: Option<Located>,
    pub qualify: Option<Located>,
    pub outputs: Vec<Output>,
    pub arrangement: Arrangement,
    /// Whether an aggregate or a window depends on the order in which the rows come.
    pub follows_order: bool,
}

impl Select {
    pub fn plan(mut self) -> Result<LogicalPlan> {
        let is_grouped = !self.keys.is_empty() || self.derived.has_aggregates();
        let limits_in_order =
            !is_grouped && self.arrangement.order.is_empty() && !self.arrangement.limits_by.is_empty();
        let is_sorted = (self.follows_order || limits_in_order) && self.source.keep_order()?;

        let mut needed = columns_in(self.filter.iter().chain(&self.keys).chain(self.derived.exprs()));
        needed.extend(columns_in(self.results().into_iter().map(|(expr, _)| &*expr)));
        needed.append(&mut self.reached);
        let mut plan = std::mem::replace(&mut self.source, Source::OneRow).plan(&needed)?;

        if let Some(condition) = self.filter.take() {
            plan = self.derived.filter(plan, condition)?;
        }
        if is_grouped {
            plan = self.grouped(plan)?;
        }
        if let Some((condition, _)) = self.having {
            plan = self.derived.filter(plan, condition)?;
        }
        plan = self.derived.provide_windows(plan)?;
        if let Some((condition, _)) = self.qualify {
            plan = self.derived.filter(plan, condition)?;
        }
        plan = self.derived.provide_all(plan)?;
        if is_sorted && limits_in_order {
            let position;
            (plan, position) = numbered(plan, vec![], vec![])?;
            self.arrangement.order.push((position.sort(true, false), Span::default()));
        }
        self.arrangement.plan(plan, self.outputs)
    }

    /// All that is computed after grouping.
    fn results(&mut self) -> Vec<(&mut Expr, &Span)> {
        let Arrangement { order, limits_by, .. } = &mut self.arrangement;
        let keys = limits_by.iter_mut().flat_map(|(_, keys)| keys);
        (self.outputs.iter_mut().map(|output| (&mut output.value.expr, &output.span)))
            .chain(
                self.having
                    .iter_mut()
                    .chain(&mut self.qualify)
                    .chain(keys)
                    .map(|(expr, span)| (expr, &*span)),
            )
            .chain(order.iter_mut().map(|(key, span)| (&mut key.expr, &*span)))
            .collect()
    }

    /// Groups `input`, and turns the results into expressions over the groups.
    fn grouped(&mut self, input: LogicalPlan) -> Result<LogicalPlan> {
        let listed = self.keys.clone();
        let (keys, aggregates) =
            (IndexSet::<Expr>::from_iter(self.keys.drain(..)), self.derived.take_aggregates());
        let (input, mut names) =
            (self.derived.provide(input, keys.iter().chain(&aggregates))?, BTreeSet::new());
        let named = |key: &Expr| {
            let own = key.schema_name().to_string();
            // A cast has the name of what is in it.
            let name =
                free_name(&own, |name| names.contains(name) || (name == own && matches!(key, Expr::Cast(_))));
            names.insert(name.clone());
            if name == own { key.clone() } else { key.clone().alias(name) }
        };
        let groups = Aggregate::try_new(Arc::new(input), keys.iter().map(named).collect(), aggregates)?;
        let distinct = |values: &Vec<Expr>| {
            IndexMap::<_, _>::from_iter(listed.iter().zip(values.iter().cloned())).into_values().collect()
        };
        let plan = or_empty_groups(groups, self.groups_of_no_rows.iter().map(distinct).collect())?;

        let columns = plan.schema().columns();
        let computed: IndexMap<_, _> = keys
            .into_iter()
            .zip(&columns)
            .filter(|(key, _)| !matches!(key, Expr::Column(_) | Expr::Literal(..)))
            .collect();
        let mut over_groups = |expr: &mut Expr| match computed.is_empty() {
            true => Ok(()),
            false => replace(expr, &mut |part| computed.get(part).map(|column| (*column).clone())),
        };
        self.derived.rewrite(&mut over_groups)?;
        let mut used = vec![(columns_in(self.derived.exprs()), None)];
        for (expr, span) in self.results() {
            over_groups(expr)?;
            used.push((columns_in([&*expr]), Some(span.clone())));
        }

        let given = BTreeSet::from_iter(&columns);
        for (used, span) in used {
            if let Some(column) =
                used.iter().find(|column| !given.contains(column) && !self.derived.is_pending(column))
            {
                let what = match (self.renamed.get(column), &column.relation) {
                    (Some(name), _) => format!("column {name}"),
                    (None, Some(_)) => format!("column {}", column.name),
                    (None, None) => "a value that is new for each row".into(),
                };
                let error = error!(Invalid, "{what} is neither in GROUP BY nor in an aggregate")
                    .named("NOT_AN_AGGREGATE");
                return Err(span.iter().fold(error, |error, span| span.mark(error)));
            }
        }
        Ok(plan)
    }
}
