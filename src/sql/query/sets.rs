//! `x IN name`, where the name is of a table or a `WITH` query. A column or an alias of that name comes first.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use datafusion::common::TableReference;
use datafusion::sql::sqlparser::ast::{
    Expr, ObjectName, Query, Select, SelectItem, TableFactor, Visit, Visitor, visit_expressions_mut,
};

use super::flow;
use super::tables::{Tables, reference};
use crate::error::Result;
use crate::syntax::{Cursor, call, is_membership, plain_call, quote};

/// What an `IN` tests, the name of its set, and the query that `WITH` has given that name.
fn parts(expr: &Expr) -> Option<(&str, &Expr, &Expr, Option<&Expr>)> {
    let (test, args) = plain_call(expr).filter(|(test, _)| is_membership(test))?;
    match args[..] {
        [x, name @ (Expr::Identifier(_) | Expr::CompoundIdentifier(_))] => Some((test, x, name, None)),
        [x, name @ Expr::Identifier(_), query @ Expr::Subquery(_)] => Some((test, x, name, Some(query))),
        _ => None,
    }
}

fn as_table(name: &Expr) -> Option<TableReference> {
    let names = match name {
        Expr::Identifier(name) => vec![name.clone()],
        Expr::CompoundIdentifier(names) => names.clone(),
        _ => return None,
    };
    reference(&ObjectName::from(names)).ok()
}

/// If `expr` is an `IN` of `name`, it with `query` beside the name, until it is known whether a column hides that.
pub(super) fn offered(
    expr: &Expr,
    name: &str,
    query: impl FnOnce() -> Result<Box<Query>>,
) -> Option<Result<Expr>> {
    let (test, x, set @ Expr::Identifier(own), None) = parts(expr)? else { return None };
    (own.value == name).then(|| Ok(call(test, vec![x.clone(), set.clone(), Expr::Subquery(query()?)])))
}

/// The names in a query.
#[derive(Default)]
pub(super) struct Names {
    /// Those after `IN`.
    sets: BTreeSet<TableReference>,
    /// Those of columns and results.
    values: BTreeSet<String>,
    tables: BTreeSet<String>,
}

impl Visitor for Names {
    type Break = ();

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                self.values.insert(alias.value.clone());
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. }
        | TableFactor::UNNEST { alias: Some(alias), .. } = factor
        {
            self.tables.insert(alias.name.value.clone());
            self.values.extend(alias.columns.iter().map(|column| column.name.value.clone()));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        if let Some((_, _, name, None)) = parts(expr) {
            self.sets.extend(as_table(name));
        }
        ControlFlow::Continue(())
    }
}

impl Names {
    pub fn of(query: &Query, tables: &Tables) -> Self {
        let mut names = Self::default();
        _ = query.visit(&mut names);
        for (name, table) in tables {
            names.tables.insert(name.table().into());
            names.values.extend(table.source.schema().fields().iter().map(|field| field.name().clone()));
        }
        names
    }

    fn is_value(&self, name: &TableReference) -> bool {
        match name.schema() {
            None => self.values.contains(name.table()),
            Some(first) => {
                self.tables.contains(first)
                    || self.values.contains(first)
                    || self.values.contains(&format!("{first}.{}", name.table()))
            }
        }
    }

    /// Those after `IN` that can only be tables.
    pub fn set_tables(&self) -> Vec<TableReference> {
        self.sets.iter().filter(|name| !self.is_value(name)).cloned().collect()
    }

    /// Gives each `IN` of a `WITH` query, or of one of `tables`, its subquery.
    pub fn rewrite(&self, query: &mut Query, tables: &Tables) -> Result<()> {
        let rewrite = |expr: &mut Expr| {
            let Some((test, x, name, offered)) = parts(expr) else { return Ok(()) };
            let set = match (as_table(name).filter(|name| !self.is_value(name)), offered) {
                (Some(_), Some(query)) => query.clone(),
                (Some(table), None) if tables.contains_key(&table) => {
                    let names: Vec<_> = table.to_vec().iter().map(|name| quote::backquoted(name)).collect();
                    Expr::Subquery(Cursor::parse(
                        &format!("SELECT * FROM {}", names.join(".")),
                        Cursor::query,
                    )?)
                }
                _ => name.clone(),
            };
            *expr = call(test, vec![x.clone(), set]);
            Ok(())
        };
        visit_expressions_mut(query, |expr| flow(rewrite(expr))).break_value().map_or(Ok(()), Err)
    }
}
