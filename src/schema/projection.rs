//! A projection: its query, and the table that its parts belong to.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use super::column::ColumnId;
use crate::error::{Error, Result, bail};
use crate::functions::Aggregate;
use crate::syntax::{Cursor, Expression, Token, is_or_is_in, quote};

pub(crate) const PART_OFFSET: &str = "_part_offset";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ProjectionDefinition {
    /// As an index's.
    pub id: ColumnId,
    pub name: String,
    pub has_star: bool,
    pub select: Vec<Expression>,
    /// Its `GROUP BY` or its `ORDER BY`.
    pub key: Vec<Expression>,
    pub is_aggregate: bool,
}

/// The aggregate that `expression` calls, and its arguments.
pub(super) fn as_aggregate(expression: &Expression) -> Option<(Aggregate, &[Expression])> {
    let (name, parameters, args) = expression.as_call()?;
    Some((
        Aggregate::find(name)?.with_parameters(parameters.iter().map(Expression::to_string).collect()),
        args,
    ))
}

pub(super) fn is_aggregate(expression: &Expression) -> bool {
    as_aggregate(expression).is_some()
}

fn replaced(mut expression: Expression, aliases: &BTreeMap<String, Expression>) -> Expression {
    expression
        .replace(&|part| if let Expression::Column(name) = part { aliases.get(name).cloned() } else { None });
    expression
}

impl ProjectionDefinition {
    /// What follows `PROJECTION`.
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        let mut new = Self {
            id: 0,
            name: cursor.name()?,
            has_star: false,
            select: vec![],
            key: vec![],
            is_aggregate: false,
        };
        let key = |cursor: &mut Cursor| {
            Ok::<_, Error>(Expression::of_elements(&cursor.list(Cursor::expression)?).into_elements())
        };
        if cursor.eat("INDEX") {
            (new.select, new.key) = (vec![Expression::Column(PART_OFFSET.into())], key(cursor)?);
            return cursor.expect("TYPE").and_then(|()| cursor.expect("basic")).map(|()| new);
        }
        cursor.expect_token(Token::LParen).and_then(|()| cursor.expect("SELECT"))?;
        let mut aliases = BTreeMap::new();
        cursor.list(|cursor| {
            if cursor.eat_token(Token::Mul) {
                new.has_star = true;
                return Ok(());
            }
            let item = cursor.expression()?;
            if cursor.eat("AS") {
                aliases.insert(cursor.name()?, item.clone());
            }
            new.select.push(item);
            Ok(())
        })?;
        let clause = cursor.eat_any(&["GROUP BY", "ORDER BY"]);
        new.is_aggregate =
            clause == Some("GROUP BY") || new.select.iter().flat_map(Expression::nodes).any(is_aggregate);
        match (clause, new.is_aggregate) {
            (Some("ORDER BY"), true) | (None, false) => {
                bail!(Invalid, "projection {} needs either aggregates or ORDER BY", new.name)
            }
            (None, true) => {}
            _ => new.key = key(cursor)?.into_iter().map(|element| replaced(element, &aliases)).collect(),
        }
        cursor.expect_token(Token::RParen).map(|()| new)
    }

    /// Whether it names the column. A `*` follows the table's columns.
    pub fn names(&self, column: &str) -> bool {
        self.select
            .iter()
            .chain(&self.key)
            .flat_map(Expression::columns)
            .any(|used| is_or_is_in(used, column))
    }

    pub fn uses(&self, column: &str) -> bool {
        self.has_star || self.names(column)
    }

    pub fn query(&self) -> String {
        let items: Vec<_> = self
            .has_star
            .then(|| "*".into())
            .into_iter()
            .chain(self.select.iter().map(Expression::to_string))
            .collect();
        let clause = (!self.key.is_empty()).then(|| {
            format!(
                " {} BY {}",
                if self.is_aggregate { "GROUP" } else { "ORDER" },
                Expression::list(&self.key)
            )
        });
        format!("SELECT {}{}", items.join(", "), clause.unwrap_or_default())
    }

    pub(super) fn check_grouped(&self, item: &Expression) -> Result<()> {
        match item {
            _ if self.key.contains(item) || is_aggregate(item) => Ok(()),
            Expression::Column(name) => {
                bail!(Invalid, "column {name} is neither in GROUP BY nor in an aggregate")
            }
            _ => item.children().iter().try_for_each(|arg| self.check_grouped(arg)),
        }
    }
}

impl Display for ProjectionDefinition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PROJECTION {} ({})", quote::identifier(&self.name), self.query())
    }
}
