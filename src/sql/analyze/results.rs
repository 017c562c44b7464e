//! The list of a `SELECT`, and the names of its results.

use std::collections::BTreeMap;

use datafusion::common::{Column, TableReference};
use datafusion::logical_expr::Expr;

use super::analyzer::{Analyzer, Place};
use super::names::Meaning;
use crate::error::{Result, error};
use crate::functions::{Operand, apply};
use crate::sql::plan::Output;
use crate::syntax::Span;
use crate::syntax::tree::{Form, Node};
use crate::types::{Element, Kind};

/// A result before it has a name of its own.
pub(super) struct Item {
    pub value: Operand,
    /// `None` for one of a matcher.
    pub node: Option<Node>,
    pub name: String,
    /// The column of the plan that it shows as it is.
    column: Option<Column>,
    pub span: Span,
}

impl Item {
    /// One that only a later step of the query uses.
    pub fn hidden(name: String, value: Operand, span: Span) -> Self {
        Self { value, node: None, name, column: None, span }
    }
}

/// An array of literals, in square brackets.
fn literal_array(node: &Node) -> Option<String> {
    let ("array", items) = node.as_call()? else { return None };
    let item = |item: &Node| {
        if let Form::Literal(_) = item.form() { Some(format!("{item:#}")) } else { literal_array(item) }
    };
    Some(format!("[{}]", items.iter().map(item).collect::<Option<Vec<_>>>()?.join(", ")))
}

fn name_of(node: &Node) -> String {
    match node.form() {
        Form::Alias(_, name) => name.text.clone(),
        _ if let Some(name) = node.as_name() => name.text.clone(),
        _ => literal_array(node).unwrap_or_else(|| format!("{node:#}")),
    }
}

/// Gives a later result with a name that is taken a number. Columns of different tables keep theirs if it `shares_names`,
/// and otherwise get their table's before it.
pub(super) fn outputs(items: Vec<Item>, shares_names: bool) -> Vec<Output> {
    let (mut takers, mut names) = (BTreeMap::<String, Vec<Option<&TableReference>>>::new(), BTreeMap::new());
    let (of_matchers, others): (Vec<_>, Vec<_>) =
        items.iter().enumerate().partition(|(_, item)| item.node.is_none());
    for (at, item) in of_matchers.into_iter().chain(others) {
        let has_alias = item.node.as_ref().is_some_and(|node| matches!(node.form(), Form::Alias(..)));
        let (mut table, mut name) = (
            item.column.as_ref().filter(|_| !has_alias).and_then(|column| column.relation.as_ref()),
            item.name.clone(),
        );
        let can_share =
            |other: &Option<&TableReference>| table.zip(*other).is_some_and(|(own, other)| own != other);
        let others = takers.get(&name).map(|others| others.iter().all(can_share));
        if others.is_some_and(|are_of_other_tables| !(are_of_other_tables && shares_names)) {
            let written = item.node.as_ref().map_or(name, name_of);
            let numbered = (1..).map(|number| format!("{written}:{number}"));
            let mut names = (others == Some(true)).then(|| written.clone()).into_iter().chain(numbered);
            (table, name) = (None, names.find(|name| !takers.contains_key(name)).unwrap_or_default());
        }
        takers.entry(name.clone()).or_default().push(table);
        names.insert(at, Column::new(table.cloned(), name));
    }
    let output = |(Item { mut value, column, span, .. }, name): (Item, Column)| {
        let is_column = column.is_some();
        value.expr = column.map_or(value.expr, Expr::Column);
        Output { name, value, is_column, span }
    };
    items.into_iter().zip(names.into_values()).map(output).collect()
}

impl Analyzer<'_> {
    pub async fn items(&mut self, nodes: &[Node], frame: usize) -> Result<Vec<Item>> {
        let (mut items, place) = (vec![], Place::of(frame));
        for node in nodes {
            if let Some(elements) = self.untupled(node, frame).await? {
                items.extend(elements);
                continue;
            }
            let Form::Matcher(matcher) = node.form() else {
                items.push(self.item(node, &place).await?);
                continue;
            };
            for matched in self.matched(matcher, &node.span, &place).await? {
                let value = self.fixed(self.finished(matched.term, frame)?.into_value()?, frame);
                let column = self.frames[frame].scope.column_of(&value).filter(|_| matched.is_column);
                items.push(Item {
                    value,
                    node: None,
                    name: name_of(&matched.written),
                    column,
                    span: node.span.clone(),
                });
            }
        }
        match (items.is_empty(), nodes) {
            (true, [first, ..]) => {
                Err(first.span.mark(error!(Invalid, "this leaves the query without a column")))
            }
            _ => Ok(items),
        }
    }

    /// The results that `node` makes, if it is a call of `untuple`.
    async fn untupled(&mut self, node: &Node, frame: usize) -> Result<Option<Vec<Item>>> {
        let (call, alias) =
            if let Form::Alias(named, alias) = node.form() { (named, Some(alias)) } else { (node, None) };
        let Some(("untuple", [tuple])) = call.as_call() else { return Ok(None) };
        let value = self.value(tuple, frame).await?;
        let value = self.fixed(value, frame);
        let Kind::Tuple(elements) = &value.of.kind else {
            return Err(node.span.mark(error!(Invalid, "untuple takes a tuple, not {}", value.of)));
        };
        let item = |(element, position): (&Element, u32)| {
            let own = element.name.clone().unwrap_or_else(|| position.to_string());
            Ok(Item {
                value: apply("tupleElement", [&value, &Operand::stored(position.into(), Kind::UINT32)?])?,
                node: None,
                name: alias.map_or_else(
                    || format!("tupleElement({tuple:#}, '{own}')"),
                    |alias| format!("{}.{own}", alias.text),
                ),
                column: None,
                span: node.span.clone(),
            })
        };
        elements.iter().zip(1..).map(item).collect::<Result<_>>().map(Some)
    }

    async fn item(&mut self, node: &Node, place: &Place) -> Result<Item> {
        let value = self.value(node, place.frame).await?;
        let value = self.fixed(value, place.frame);
        let scope = &self.frames[place.frame].scope;
        let (name, is_column) = match node.form() {
            Form::Name(names) if let Some((Meaning::Column(entry), [])) = self.meaning(names, place)? => {
                (entry.name, true)
            }
            Form::Alias(named, _) if let Form::Name(names) = named.form() => {
                let found = scope.find(names, true).ok().flatten();
                (name_of(node), found.is_some_and(|(entry, _)| entry.operand().expr == value.expr))
            }
            _ => (name_of(node), false),
        };
        let column = is_column.then(|| scope.column_of(&value)).flatten();
        Ok(Item { value, node: Some(node.clone()), name, column, span: node.span.clone() })
    }
}
