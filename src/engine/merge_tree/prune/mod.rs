//! Decides which granules a filter can match. When in doubt, it keeps the granule.
//!
//! It knows only DataFusion's semantics, in which NaN is a number beyond the infinities.

mod condition;
mod index;
mod term;
mod value_set;

pub(crate) use condition::{Condition, fixed_prefix};
pub(crate) use index::Index;
