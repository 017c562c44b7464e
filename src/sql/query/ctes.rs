//! Replaces each use of a `WITH` name by its query or expression, as ClickHouse does.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Cte, Expr, Query, Select, SelectItem, TableFactor, VisitorMut, visit_expressions,
};

use super::{flow, sets, visit};
use crate::error::{Error, Result, bail, error};
use crate::functions::is_volatile;
use crate::syntax::limits::{Copies, check_shape};
use crate::syntax::{call, named_expression};

pub(in crate::sql) fn inline(query: &mut Query) -> Result<()> {
    visit(query, &mut Inline(Copies::default()))
}

struct Inline(Copies);

impl VisitorMut for Inline {
    type Break = Error;

    /// Inner names are gone by now, so they have hidden the outer ones.
    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let mut inline = || {
            let Some(with) = query.with.take() else { return Ok(()) };
            if with.recursive {
                bail!(Unsupported, "WITH RECURSIVE is not supported");
            }
            with.cte_tables.iter().try_for_each(check)?;
            // From the last, so that each is also put into the uses that later ones make of it.
            with.cte_tables.iter().rev().try_for_each(|cte| {
                visit(query, &mut Replace(cte, &self.0)).and_then(|()| check_shape(query).map(drop))
            })
        };
        flow(inline())
    }
}

/// Copies of these would not mean what the one definition does.
fn check(cte: &Cte) -> Result<()> {
    let name = &cte.alias.name;
    let is_unsafe = |expr: &Expr| match expr {
        Expr::Identifier(used) if used.value == name.value => ControlFlow::Break("uses its own name"),
        Expr::Function(call) if is_volatile(&call.name.to_string()) => ControlFlow::Break("is random"),
        _ => ControlFlow::Continue(()),
    };
    match named_expression(cte).and_then(|definition| visit_expressions(definition, is_unsafe).break_value())
    {
        Some(reason) => bail!(Unsupported, "WITH ... AS {name} {reason}: compute it in a subquery"),
        None => Ok(()),
    }
}

struct Replace<'a>(&'a Cte, &'a Copies);

impl Replace<'_> {
    fn is_name(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Identifier(name) if name.value == self.0.alias.name.value)
    }
}

impl VisitorMut for Replace<'_> {
    type Break = Error;

    /// A result keeps the name that it was asked for by.
    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        for item in select.projection.iter_mut().filter(|_| named_expression(self.0).is_some()) {
            if let SelectItem::UnnamedExpr(expr @ Expr::Identifier(_)) = item
                && self.is_name(expr)
            {
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: self.0.alias.name.clone() };
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        if let Some(definition) = named_expression(self.0).filter(|_| self.is_name(expr)) {
            // A bare number would be taken for a position in GROUP BY or ORDER BY.
            let copy = |copy| if let Expr::Value(_) = copy { call("coalesce", vec![copy]) } else { copy };
            return flow(self.1.of(definition).map(|found| *expr = copy(found)));
        }
        if named_expression(self.0).is_none()
            && let Some(offered) = sets::offered(expr, &self.0.alias.name.value, || self.1.of(&self.0.query))
        {
            return flow(offered.map(|offered| *expr = offered));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        if let TableFactor::Table { name, alias, args: None, sample, with_hints, .. } = factor
            && named_expression(self.0).is_none()
            && matches!(&name.0[..], [only] if only.as_ident().is_some_and(|name| name.value == self.0.alias.name.value))
        {
            if !with_hints.is_empty() {
                return ControlFlow::Break(error!(
                    Invalid,
                    "{name} is a query, so it takes no FINAL or SAMPLE"
                ));
            }
            let mut alias = alias.take().unwrap_or_else(|| self.0.alias.clone());
            if alias.columns.is_empty() {
                alias.columns.clone_from(&self.0.alias.columns);
            }
            let sample = sample.take();
            return flow(self.1.of(&self.0.query).map(|subquery| {
                *factor = TableFactor::Derived { lateral: false, subquery, alias: Some(alias), sample }
            }));
        }
        ControlFlow::Continue(())
    }
}
