//! The statements of a plain session that change rows, and their forms in Rust. Each is one commit.

mod insert;
mod lookup;
mod merge_into;
mod run;
mod statement;
mod subqueries;

pub(crate) use statement::Statement;
