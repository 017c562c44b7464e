//! How large a statement may be, as written and once its names have been replaced by what they stand for.

use std::cell::Cell;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Query, Select, Visit, Visitor};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::error::{Error, Result, bail, error};

/// Without the rows of an `INSERT`.
const MAX_BYTES: usize = 8 << 20;
/// Of calls, brackets and subqueries together. Every pass recurses.
pub(crate) const MAX_DEPTH: usize = 200;
/// Operators in one expression. The parser makes a tree that deep of them, even where they become one call.
const MAX_OPERATORS: usize = 30_000;
pub(crate) const MAX_SELECTS: usize = 1000;
/// Planning takes time by the square of these.
const MAX_JOINED_TABLES: usize = 64;
/// The names, literals and calls that an expression may grow by.
pub(crate) const MAX_GROWTH: usize = 200_000;
/// The stack that copying or dropping a tree may take for each of its levels.
pub(super) const LEVEL_BYTES: usize = if cfg!(debug_assertions) { 64 << 10 } else { 16 << 10 };

/// Says whether a walk may go this deep.
///
/// DataFusion grows its stack when little is left, but some of its recursions do not look, and that little is too little
/// for a deep expression. The margin belongs to the process, so only the first such expression raises it.
pub(crate) fn may_reach(depth: usize) -> bool {
    const MARGIN_BYTES: usize = if cfg!(debug_assertions) { 4 << 20 } else { 1 << 20 };
    if depth == 24 {
        recursive::set_stack_allocation_size(recursive::get_stack_allocation_size().max(8 * MARGIN_BYTES));
        recursive::set_minimum_stack_size(recursive::get_minimum_stack_size().max(MARGIN_BYTES));
    }
    depth <= MAX_DEPTH
}

pub(crate) fn too_deep() -> Error {
    error!(Limit, "the statement nests more than {MAX_DEPTH} deep")
}

pub(crate) fn too_many_selects() -> Error {
    error!(
        Limit,
        "the statement has more than {MAX_SELECTS} queries, counting each use of a view or a WITH name"
    )
}

pub(crate) fn grown_too_large() -> Error {
    error!(
        Limit,
        "the statement grows too large when each name or shorthand is written out: compute repeated parts in a subquery"
    )
}

pub(super) fn check_length(sql: &str) -> Result<()> {
    if sql.len() > MAX_BYTES {
        bail!(
            Limit,
            "the statement has {} bytes, more than {MAX_BYTES}: put long lists in a table",
            sql.len()
        );
    }
    Ok(())
}

/// What stands inside one pair of brackets.
#[derive(Default)]
struct Level {
    /// Since the last comma, and among those since the last `AND` or `OR`.
    operators: usize,
    run: usize,
    /// Of the tallest bracket since the last comma.
    inner: usize,
    tallest: usize,
}

/// A bound on the height of the tree that parsing will build.
pub(super) fn height(tokens: &[TokenWithSpan]) -> Result<usize> {
    use Keyword::{AND, ELSE, EXCEPT, INTERSECT, JOIN, MINUS, OR, THEN, UNION, WHEN};
    let (mut outer, mut level, mut queries, mut height) = (vec![], Level::default(), 0, 0);
    for TokenWithSpan { token, .. } in tokens {
        let keyword = if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword };
        match (token, keyword) {
            (Token::LParen | Token::LBracket | Token::LBrace, _) => outer.push(std::mem::take(&mut level)),
            (Token::RParen | Token::RBracket | Token::RBrace, _) => {
                let closed = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                level.inner = level.inner.max(closed.tallest + 1);
                level.run += 1;
            }
            (_, UNION | EXCEPT | INTERSECT | MINUS) => {
                (queries, level) = (queries + 1, Level { tallest: level.tallest, ..Level::default() })
            }
            (Token::Comma, _) | (_, WHEN | THEN | ELSE | JOIN) => {
                level = Level { tallest: level.tallest, ..Level::default() }
            }
            (Token::StringConcat, _) | (_, AND | OR) => {
                (level.operators, level.run) = (level.operators + 1, 0)
            }
            _ => level.run += 1,
        }
        level.tallest = level.tallest.max(level.operators + level.run + level.inner);
        height = height.max(level.tallest);
        // A stored expression is spelled with up to two brackets for each call.
        if outer.len() > 2 * MAX_DEPTH || level.run > 8 * MAX_DEPTH {
            return Err(too_deep());
        } else if queries >= MAX_SELECTS {
            return Err(too_many_selects());
        } else if height > MAX_OPERATORS {
            bail!(
                Limit,
                "an expression has more than {MAX_OPERATORS} operators: use IN for a list of values"
            );
        }
    }
    Ok(height + queries)
}

#[derive(Default)]
struct Shape {
    terms: usize,
    selects: usize,
    depth: usize,
    deepest: usize,
    /// Whether operators have become calls, so that long chains of them are flat.
    checks_depth: bool,
}

impl Shape {
    fn of(node: &impl Visit, checks_depth: bool) -> Result<Self> {
        let mut shape = Self { checks_depth, ..Self::default() };
        node.visit(&mut shape).break_value().map_or(Ok(shape), Err)
    }

    fn descend(&mut self) -> ControlFlow<Error> {
        (self.terms, self.depth) = (self.terms + 1, self.depth + 1);
        self.deepest = self.deepest.max(self.depth);
        if self.checks_depth && !may_reach(self.depth) {
            ControlFlow::Break(too_deep())
        } else {
            ControlFlow::Continue(())
        }
    }

    fn ascend(&mut self) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}

impl Visitor for Shape {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<Error> {
        self.selects += 1;
        if select.from.iter().map(|from| 1 + from.joins.len()).sum::<usize>() > MAX_JOINED_TABLES {
            return ControlFlow::Break(error!(Limit, "a query joins more than {MAX_JOINED_TABLES} tables"));
        }
        if self.selects > MAX_SELECTS {
            ControlFlow::Break(too_many_selects())
        } else {
            ControlFlow::Continue(())
        }
    }

    fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<Error> {
        self.descend()
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<Error> {
        self.ascend()
    }

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<Error> {
        self.descend()
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<Error> {
        self.ascend()
    }
}

/// For a tree without operators. Gives the number of its queries.
pub(crate) fn check_shape(node: &impl Visit) -> Result<usize> {
    Shape::of(node, true).map(|shape| shape.selects)
}

/// The stack that planning `query` may take. Each of its queries can come to lie inside another, by `UNION` or `WITH`.
pub(crate) fn planning_stack(query: &Query) -> Result<usize> {
    let shape = Shape::of(query, true)?;
    Ok((shape.selects + shape.deepest).min(2 * MAX_DEPTH) * 8 * LEVEL_BYTES)
}

/// Counts what a rewrite copies, since copies of copies grow exponentially.
#[derive(Debug, Default)]
pub(crate) struct Copies(Cell<usize>);

impl Copies {
    pub fn of<T: Visit + Clone>(&self, node: &T) -> Result<T> {
        self.0.set(self.0.get() + Shape::of(node, false)?.terms);
        if self.0.get() > MAX_GROWTH { Err(grown_too_large()) } else { Ok(node.clone()) }
    }
}
