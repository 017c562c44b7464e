//! Decides which granules a filter can match. When in doubt, it keeps the granule.
//!
//! It knows only DataFusion's semantics, in which NaN is a number beyond the infinities.

mod composite;
mod condition;
mod fields;
mod index;
mod pattern;
mod term;
mod value_set;

pub(crate) use condition::Condition;
pub(crate) use fields::has_null_tuples;
pub(crate) use index::Index;
pub(crate) use pattern::fixed_prefix;
