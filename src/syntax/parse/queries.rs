//! Queries: `WITH`, brackets, `VALUES` and set operations.

use std::sync::Arc;

use crate::error::{Result, error};
use crate::syntax::cursor::Cursor;
use crate::syntax::lexer::Token;
use crate::syntax::span::Span;
use crate::syntax::tree::{Body, Form, NamedQuery, Query, Select, SetKind, SetOperator, Source, Table, With};

/// One side of a set operation.
enum Side {
    /// Without brackets, so that an `ORDER BY` or a `LIMIT` after it can be its own.
    Open(With, Box<Select>, Span),
    Closed(Arc<Query>),
}

impl Side {
    fn closed(self) -> Result<Arc<Query>> {
        match self {
            Self::Open(with, select, span) => Query::new(with, Body::Select(select), span),
            Self::Closed(query) => Ok(query),
        }
    }
}

/// `sides` with `operators` between them. `INTERSECT` binds more tightly, and the others go from the left.
fn combined(sides: Vec<Arc<Query>>, operators: Vec<SetOperator>) -> Result<Arc<Query>> {
    let set = |operator, sides: Vec<Arc<Query>>| {
        let span = sides[0].span.to(&sides[sides.len() - 1].span);
        Query::new(With::default(), Body::Set(operator, sides), span)
    };
    let mut sides = sides.into_iter();
    let (mut terms, mut between) = (Vec::from_iter(sides.next()), vec![]);
    for (operator, side) in operators.into_iter().zip(sides) {
        let term = match terms.pop_if(|_| operator.kind == SetKind::Intersect) {
            Some(left) => set(operator, vec![left, side])?,
            None => {
                between.push(operator);
                side
            }
        };
        terms.push(term);
    }
    let mut result = terms.remove(0);
    for run in between.chunk_by(|a, b| a == b && a.kind == SetKind::Union) {
        result = set(run[0], [result].into_iter().chain(terms.drain(..run.len())).collect())?;
    }
    Ok(result)
}

impl Cursor {
    /// Whether a query without brackets starts so many tokens ahead. Its first word could also be a column's name.
    pub(super) fn is_query_at(&self, ahead: usize) -> bool {
        let next = self.peek(ahead + 1);
        self.is_at(ahead, "SELECT")
            || (self.is_at(ahead, "WITH") && (self.is_operand_at(ahead + 1) || next == &Token::LBracket))
            || (self.is_at(ahead, "FROM") && self.is_operand_at(ahead + 1) && next != &Token::Minus)
    }

    pub(super) fn is_bracketed_query_at(&self, ahead: usize) -> bool {
        let first = (ahead..).find(|at| self.peek(*at) != &Token::LParen).unwrap_or(ahead);
        first > ahead && self.is_query_at(first)
    }

    pub fn sees_query(&self) -> bool {
        self.is_at(0, "SELECT WITH FROM") || self.is_bracketed_query_at(0)
    }

    /// It stops before `SETTINGS` and `FORMAT`, which are the statement's.
    pub fn query(&mut self) -> Result<Arc<Query>> {
        self.nested(|cursor| {
            let (start, with) = (cursor.span(), cursor.with()?);
            let first = cursor.side(With::default())?;
            cursor.rest_of_query(with, first, &start)
        })
    }

    /// A query in brackets.
    pub(super) fn subquery(&mut self) -> Result<Arc<Query>> {
        self.expect_token(Token::LParen)?;
        self.query().and_then(|query| self.rest_of_subquery(query))
    }

    /// What follows `first` in a subquery, with the closing bracket.
    pub(super) fn rest_of_subquery(&mut self, first: Arc<Query>) -> Result<Arc<Query>> {
        let start = first.span.clone();
        let query = self.rest_of_query(With::default(), Side::Closed(first), &start)?;
        if let Some(clause) = self.eat_any(&["SETTINGS", "FORMAT", "INTO OUTFILE"]) {
            return Err(self
                .last_span()
                .mark(error!(Unsupported, "{clause} in a subquery is not supported")));
        }
        self.expect_token(Token::RParen).map(|()| query)
    }

    fn rest_of_query(&mut self, with: With, mut last: Side, start: &Span) -> Result<Arc<Query>> {
        let (mut sides, mut operators) = (vec![], vec![]);
        // An `ORDER BY` or a `LIMIT` after the last side is for all of them, unless an earlier side has had its own.
        // Nor is it in a recursive query, whose sides run apart.
        let mut sides_are_arranged = self.is_in_recursion;
        let outer = loop {
            let mut arrangement = Select::default();
            let is_arranged = self.arrangement(&mut arrangement)?;
            let operator = self.set_operator()?;
            let is_own = operator.is_some() || sides_are_arranged || sides.is_empty();
            let (own, outer) = match (is_arranged, is_own) {
                (false, _) => (None, None),
                (true, true) => (Some(arrangement), None),
                (true, false) => (None, Some(arrangement)),
            };
            sides_are_arranged |= own.is_some();
            sides.push(self.arranged(last, own)?);
            let Some(operator) = operator else { break outer };
            operators.push(operator);
            last = self.with().and_then(|with| self.side(with))?;
        };
        let query = self.arranged(Side::Closed(combined(sides, operators)?), outer)?;
        if with == With::default() {
            return Ok(query);
        }
        let body = match query.with == With::default() {
            true => Arc::unwrap_or_clone(query).body,
            false => {
                Body::Select(Box::new(Select::all_of(Table::new(Source::Query(query), self.since(start)))))
            }
        };
        Query::new(with, body, self.since(start))
    }

    /// `side` with the order and the limits of `arrangement`.
    fn arranged(&self, side: Side, arrangement: Option<Select>) -> Result<Arc<Query>> {
        let Some(Select { order_by, interpolate, limit_by, limit, with_ties, .. }) = arrangement else {
            return side.closed();
        };
        let (with, select, span) = match side {
            Side::Open(with, select, span) => (with, *select, span),
            Side::Closed(query) => {
                match (query.as_select().filter(|select| !select.is_arranged()), query.span.clone()) {
                    (Some(select), span) => (query.with.clone(), select.clone(), span),
                    (None, span) => (
                        With::default(),
                        Select::all_of(Table::new(Source::Query(query), span.clone())),
                        span,
                    ),
                }
            }
        };
        let select = match (select.limit.count.is_some(), limit.count.is_some() || limit.offset.is_some()) {
            (true, true) => return Err(span.mark(error!(Invalid, "a query cannot have both TOP and LIMIT"))),
            (true, false) => Select { order_by, interpolate, limit_by, ..select },
            (false, _) => Select { order_by, interpolate, limit_by, limit, with_ties, ..select },
        };
        Query::new(with, Body::Select(Box::new(select)), span)
    }

    fn side(&mut self, with: With) -> Result<Side> {
        let start = self.span();
        if with == With::default() && self.peek(0) == &Token::LParen {
            self.subquery().map(Side::Closed)
        } else if self.eat("VALUES") {
            let rows = self.list(|cursor| cursor.bracketed(Self::node))?;
            Query::new(with, Body::Values(rows), self.since(&start)).map(Side::Closed)
        } else {
            Ok(Side::Open(with, Box::new(self.select()?), self.since(&start)))
        }
    }

    fn set_operator(&mut self) -> Result<Option<SetOperator>> {
        let kind = match self.eat_any(&["UNION", "INTERSECT", "EXCEPT", "MINUS"]) {
            None => return Ok(None),
            Some("UNION") => SetKind::Union,
            Some("INTERSECT") => SetKind::Intersect,
            Some(_) => SetKind::Except,
        };
        match (kind, self.eat_any(&["ALL", "DISTINCT"])) {
            (SetKind::Union, None) => {
                Err(self.last_span().mark(error!(Invalid, "write UNION ALL or UNION DISTINCT")))
            }
            (_, word) => Ok(Some(SetOperator { kind, is_distinct: word == Some("DISTINCT") })),
        }
    }

    fn with(&mut self) -> Result<With> {
        let mut with = With::default();
        if !self.eat("WITH") {
            return Ok(with);
        }
        with.is_recursive = (self.is_name_at(1)
            || matches!(self.peek(1), Token::Number(_) | Token::String(_)))
            && !self.is_at(1, "AS")
            && self.eat("RECURSIVE");
        let was_in_recursion = self.is_in_recursion;
        self.is_in_recursion |= with.is_recursive;
        self.list(|cursor| {
            if cursor.sees_named_query() {
                let (name, columns) = (cursor.word()?, cursor.arguments(Self::word)?);
                cursor.eat_any(&["AS MATERIALIZED", "AS NOT MATERIALIZED", "AS"]);
                if with.queries.iter().any(|earlier| earlier.name.text == name.text) {
                    return Err(cursor
                        .last_span()
                        .mark(error!(Invalid, "WITH gives the name {name} to two queries")));
                }
                with.queries.push(NamedQuery { name, columns, query: cursor.subquery()? });
                return Ok(());
            }
            let value = cursor.aliased()?;
            if !matches!(value.form(), Form::Alias(..)) {
                return Err(cursor.expected("AS and a name"));
            }
            with.values.push(value);
            Ok(())
        })?;
        self.is_in_recursion = was_in_recursion;
        Ok(with)
    }

    /// Whether `name [(columns)] AS (` comes next.
    fn sees_named_query(&self) -> bool {
        let is_in_list = |at: &usize| matches!(self.peek(*at), Token::Word(_) | Token::Comma);
        let after = match self.peek(1) {
            Token::LParen => (2..).find(|at| !is_in_list(at)).map_or(1, |closing| closing + 1),
            _ => 1,
        };
        let opening = (after + 1..).find(|at| !self.is_at(*at, "NOT MATERIALIZED")).unwrap_or(after);
        self.is_name_at(0) && self.is_at(after, "AS") && self.peek(opening) == &Token::LParen
    }
}
