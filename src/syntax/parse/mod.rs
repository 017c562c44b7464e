//! The grammar of expressions and queries, by recursive descent. Each file adds its rules to the `Cursor`.
//!
//! No word is reserved: one is a keyword only where what follows it says so, and the parser never goes back.

mod calls;
mod matchers;
mod operands;
mod operators;
mod queries;
mod select;
mod tables;
mod windows;
