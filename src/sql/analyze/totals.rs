//! `WITH TOTALS`. Its row is no part of the result, so it is the answer of another query.

use std::sync::Arc;

use super::subtotals::written_key;
use crate::error::{Result, bail};
use crate::syntax::tree::{Body, Form, Limit, Node, Query, Select, Source, Subtotals, Table, With};
use crate::syntax::{Literal, Name};

/// The query for the row of totals, if `query` asks for one.
pub(in crate::sql) fn totals_of(query: &Query) -> Result<Option<Arc<Query>>> {
    let Some(select) = query.as_select().filter(|select| select.with_totals) else { return Ok(None) };
    let span = &query.span;
    let groups = Select {
        with_totals: false,
        order_by: vec![],
        interpolate: None,
        limit_by: None,
        limit: Limit::default(),
        with_ties: false,
        ..select.clone()
    };
    let mut totals = Select {
        subtotals: Some(Subtotals::Sets(vec![0])),
        having: None,
        limit: Limit {
            count: Some(Node::leaf(Form::Literal(Literal::Number("1".into())), span.clone())),
            offset: None,
        },
        ..groups.clone()
    };
    if select.having.is_some() {
        if select.subtotals.is_some() || select.group_by.is_empty() {
            bail!(Unsupported, "WITH TOTALS and HAVING together need a plain GROUP BY");
        }
        let passes = is_in_groups(groups, query)?;
        let both = [passes.clone()].into_iter().chain(totals.filter.take()).collect::<Vec<_>>();
        totals.filter = Some(if both.len() > 1 { Node::call("and", both, span.clone())? } else { passes });
    }
    Query::new(query.with.clone(), Body::Select(Box::new(totals)), span.clone()).map(Some)
}

/// Whether a row is in one of the `groups`. Keys are compared as text, in which NULL equals NULL.
fn is_in_groups(mut groups: Select, query: &Query) -> Result<Node> {
    let (span, name) = (&query.span, Name::bare("__group"));
    let keys =
        groups.group_by.iter().map(|key| written_key(key, &groups).cloned()).collect::<Result<Vec<_>>>()?;
    let text = Node::call("toString", vec![Node::call("tuple", keys.clone(), span.clone())?], span.clone())?;
    groups.group_by = keys;
    groups.items.push(Node::new(Form::Alias(text.clone(), name.clone()), span.clone())?);
    let of = |select| Query::new(With::default(), Body::Select(Box::new(select)), span.clone());
    let texts = Select {
        items: vec![Node::leaf(Form::Name(vec![name]), span.clone())],
        ..Select::all_of(Table::new(Source::Query(of(groups)?), span.clone()))
    };
    Node::call("in", vec![text, Node::new(Form::Subquery(of(texts)?), span.clone())?], span.clone())
}
