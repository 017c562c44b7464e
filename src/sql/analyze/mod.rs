//! Resolves the names of a query, and binds each call to the types of its arguments.
//!
//! A name is the first of these that there is:
//! 1. a parameter of a lambda that it is inside;
//! 2. an alias of its `SELECT`, or of that query's `WITH`, except inside the alias's own expression;
//! 3. a column of its `FROM`;
//! 4. from the inside out, a `WITH` name, a column or an alias of a query around it.
//!
//! Each file adds the rules for one kind of clause to the `Analyzer`.

mod analyzer;
mod array_join;
mod calls;
mod expressions;
mod fill;
mod information_schema;
mod joins;
mod lookups;
mod matchers;
mod matching;
mod merge;
mod names;
mod queries;
mod recursive;
mod registered;
mod results;
mod scope;
mod select;
mod session_functions;
mod subqueries;
mod subtotals;
mod tables;
mod time_zone;
mod totals;
mod views;
mod windows;

pub(super) use totals::totals_of;
pub(super) use views::{positions_in, source_of};
