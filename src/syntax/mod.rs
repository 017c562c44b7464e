//! ClickHouse's text: its tokens, its tree, the parser and the printer. Nothing here knows types or tables.

mod cursor;
mod expression;
mod inline;
mod lambda;
mod lexer;
pub(crate) mod limits;
mod lower;
mod parse;
mod print;
pub(crate) mod quote;
mod scanner;
mod secrets;
mod span;
mod stored;
#[cfg(test)]
mod tests;
pub(crate) mod tree;

pub(crate) use cursor::{Cursor, Placeholders};
pub(crate) use expression::{Expression, Literal, is_membership, is_or_is_in};
pub(crate) use lambda::{Lambda, Lambdas};
pub(crate) use lexer::{Name, Token, syntax_error};
pub(crate) use lower::Given;
pub(crate) use scanner::{Lexeme, Scanner};
pub(crate) use secrets::without_secrets;
pub(crate) use span::{Span, suggesting};
