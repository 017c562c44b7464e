//! How large a statement may be, as written and once its names have been replaced by what they stand for.

use crate::error::{Error, Result, bail, error};

/// Without the rows of an `INSERT`.
const MAX_BYTES: usize = 8 << 20;
/// Of calls and subqueries together. Every pass recurses.
pub(crate) const MAX_DEPTH: usize = 200;
/// A stored expression is spelled with up to two brackets for each call, and the parser enters each.
pub(super) const MAX_NESTING: usize = 4 * MAX_DEPTH;
/// In one chain of `AND`, `OR` or `||`.
pub(super) const MAX_OPERATORS: usize = 30_000;
pub(crate) const MAX_SELECTS: usize = 1000;
/// Planning takes time by the square of these.
pub(super) const MAX_JOINED_TABLES: usize = 64;
/// The names, literals and calls that an expression may grow by.
pub(crate) const MAX_GROWTH: usize = 200_000;

/// Fails unless a tree may be this deep.
///
/// DataFusion grows its stack when little is left, but some of its recursions do not look, and that little is too little
/// for a deep expression. The margin belongs to the process, so only the first such expression raises it.
pub(crate) fn check_depth(depth: usize) -> Result<()> {
    const MARGIN_BYTES: usize = if cfg!(debug_assertions) { 4 << 20 } else { 1 << 20 };
    if depth >= 24 && recursive::get_minimum_stack_size() < MARGIN_BYTES {
        recursive::set_stack_allocation_size(recursive::get_stack_allocation_size().max(8 * MARGIN_BYTES));
        recursive::set_minimum_stack_size(MARGIN_BYTES);
    }
    if depth <= MAX_DEPTH { Ok(()) } else { Err(too_deep()) }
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

/// Counts the terms that are copied, since copies of copies grow exponentially.
#[derive(Debug, Default)]
pub(crate) struct Growth(usize);

impl Growth {
    pub fn add(&mut self, terms: usize) -> Result<()> {
        self.0 = self.0.saturating_add(terms);
        if self.0 > MAX_GROWTH { Err(grown_too_large()) } else { Ok(()) }
    }
}
