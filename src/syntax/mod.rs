//! ClickHouse's text: words, quotes and expressions. Nothing here knows types or tables.

mod clauses;
mod closure;
mod cursor;
mod desugar;
mod dialect;
mod expression;
mod lambda;
pub(crate) mod limits;
mod modifiers;
pub(crate) mod quote;
mod scanner;
mod stored;
mod verbatim;
mod with;

pub(crate) use clauses::LIMIT_BY;
pub(crate) use closure::Closure;
pub(crate) use cursor::{Cursor, syntax_error};
pub(crate) use desugar::{call, is_membership, plain_call, text};
pub(crate) use expression::{Expression, Literal, is_or_is_in};
pub(crate) use lambda::{Lambda, Lambdas};
pub(crate) use modifiers::{FINAL_HINT, SAMPLE_HINT};
pub(crate) use scanner::{Lexeme, Scanner};
pub(crate) use with::named_expression;
