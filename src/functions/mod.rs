//! ClickHouse's functions, as DataFusion expressions with ClickHouse's types.
//!
//! Stored keys are computed here, so what a function returns is part of the stored format.

mod address;
mod aggregate;
mod array_edit;
mod array_math;
mod best_effort;
mod bytes;
mod calendar;
mod digest;
mod elementwise;
mod in_frame;
mod integer;
mod json_search;
mod listing;
mod map;
mod mixed;
mod parse_time;
mod position;
mod random;
mod readable;
mod rows;
mod states;
mod subcolumn;
mod subcolumn_use;
mod url;
mod wide;
mod words;

mod arithmetic;
mod array;
mod backtrack;
mod compare;
mod composite;
mod conversion;
mod extract;
mod guard;
mod hash;
mod higher_order;
mod install;
mod json;
mod kernel;
mod lambda;
mod logic;
mod math;
mod nan;
mod operand;
mod ordering;
mod pattern;
mod period;
#[cfg(feature = "distributed")]
mod recipe;
mod regex;
mod registered;
mod registry;
mod reserved;
mod search;
mod set;
mod text;
mod time;
mod tokenizer;
mod tokens;
mod window;

use registry::{Call, FUNCTIONS, Family, Nature, call_with, misuse};

#[cfg(feature = "distributed")]
pub(crate) use aggregate::AggregateRecipe;
pub(crate) use aggregate::{Aggregate, FewerAggregates, Reduction, Wanted, with_compact_states};
pub(crate) use composite::elements;
pub(crate) use install::{SubcolumnNames, udafs, udfs};
pub(crate) use kernel::{Kernel, Steady};
pub(crate) use lambda::Term;
pub(crate) use listing::described;
pub(crate) use nan::nan_last;
pub(crate) use operand::{Operand, UsesColumns, evaluate, evaluator};
#[cfg(feature = "distributed")]
pub(crate) use recipe::ScalarRecipe;
pub(crate) use regex::{UNICODE_CLASSES, translated};
pub(crate) use registered::{CallClauses, RegisteredFunction};
pub(crate) use registry::{
    apply, call, is_deterministic, name_in_unknown, takes_lambda, takes_pattern, unknown,
};
pub(crate) use reserved::{is_reserved, is_reserved_window};
pub(crate) use search::{INDEX_HINT, PREWHERE, TokenSearch, items_of, strings};
pub(crate) use set::bytes_per_member;
pub(crate) use subcolumn::subcolumn_of;
pub(crate) use subcolumn_use::{SubcolumnUse, subcolumns_in};
pub(crate) use tokenizer::Tokenizer;
pub(crate) use window::{call_over, is_window};

pub(crate) fn is_scalar(name: &str) -> bool {
    registry::find(name).is_ok()
}

pub(crate) fn exists(name: &str) -> bool {
    is_scalar(name) || Aggregate::find(name).is_some()
}

/// With the aggregates, but without their combinators.
pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    FUNCTIONS.values().map(|function| function.spelling).chain(Aggregate::names())
}
