//! ClickHouse's functions, as DataFusion expressions with ClickHouse's types.
//!
//! Stored keys are computed here, so what a function returns is part of the stored format.

mod aggregate;
mod arithmetic;
mod array;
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
mod logic;
mod math;
mod nan;
mod operand;
mod ordering;
mod period;
#[cfg(feature = "distributed")]
mod recipe;
mod regex;
mod registry;
mod search;
mod set;
mod text;
mod time;
mod tokenizer;
mod tokens;
mod window;

use registry::{Call, FUNCTIONS, Family, Nature, apply, misuse};

#[cfg(feature = "distributed")]
pub(crate) use aggregate::AggregateRecipe;
pub(crate) use aggregate::{Aggregate, Reduction, Wanted};
pub(crate) use composite::elements;
pub(crate) use install::{udafs, udfs};
pub(crate) use kernel::{Kernel, Steady};
pub(crate) use nan::nan_last;
pub(crate) use operand::{Operand, UsesColumns, evaluate, evaluator};
#[cfg(feature = "distributed")]
pub(crate) use recipe::ScalarRecipe;
pub(crate) use regex::UNICODE_CLASSES;
pub(crate) use registry::{call, is_deterministic, is_volatile, takes_pattern};
pub(crate) use search::{INDEX_HINT, PREWHERE, TokenSearch, items_of, strings};
pub(crate) use tokenizer::Tokenizer;
pub(crate) use window::call_over;

pub(crate) fn exists(name: &str) -> bool {
    registry::find(name).is_ok() || Aggregate::find(name).is_some()
}
