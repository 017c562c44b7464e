//! Replaces each use of a `WITH` name by its query, as ClickHouse does.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Cte, Query, TableFactor, VisitorMut};

use super::{flow, visit};
use crate::error::{Error, Result, bail};

pub(super) fn inline(query: &mut Query) -> Result<()> {
    visit(query, &mut Inline)
}

struct Inline;

impl VisitorMut for Inline {
    type Break = Error;

    /// Inner names are gone by now, so they have hidden the outer ones.
    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let mut inline = || {
            let Some(with) = query.with.take() else { return Ok(()) };
            if with.recursive {
                bail!(Unsupported, "WITH RECURSIVE is not supported");
            }
            // From the last, so that each is also put into the uses that later ones make of it.
            with.cte_tables.iter().rev().try_for_each(|cte| visit(query, &mut Replace(cte)))
        };
        flow(inline())
    }
}

struct Replace<'a>(&'a Cte);

impl VisitorMut for Replace<'_> {
    type Break = Error;

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        if let TableFactor::Table { name, alias, args: None, sample, .. } = factor
            && matches!(&name.0[..], [only] if only.as_ident().is_some_and(|name| name.value == self.0.alias.name.value))
        {
            let mut alias = alias.take().unwrap_or_else(|| self.0.alias.clone());
            if alias.columns.is_empty() {
                alias.columns.clone_from(&self.0.alias.columns);
            }
            *factor = TableFactor::Derived {
                lateral: false,
                subquery: self.0.query.clone(),
                alias: Some(alias),
                sample: sample.take(),
            };
        }
        ControlFlow::Continue(())
    }
}
