//! Operators and expression rewrites that know no table.

mod batch_size;
mod bits;
mod comparison;
mod conform;
mod encoded;
mod filter;
mod group;
mod in_session;
mod in_terms_of;
mod join;
mod key_set;
mod node;
pub(crate) mod simplify;
pub(crate) mod spread;
mod stand_in;
mod substring;
mod window;
mod yielding;

pub(crate) use batch_size::batch_rows;
pub(crate) use bits::picker;
pub(crate) use comparison::Comparison;
pub(crate) use conform::{ConformExec, conform, fits};
pub(crate) use encoded::Encoded;
pub(crate) use filter::{Memo, Step, filtered, is_plain, needed, passing, selected};
pub(crate) use group::{GroupExec, telling_grouping};
pub(crate) use in_session::{in_session, needs_operator};
pub(crate) use in_terms_of::in_terms_of;
pub(crate) use join::{Estimate, JoinKeys, ordered, passing_keys};
pub(crate) use key_set::KeySet;
pub(crate) use node::{Pin, Visit, Visited, leaf_properties, node_methods};
pub(crate) use stand_in::{Batches, standing_in};
pub(crate) use window::WindowExec;
pub(crate) use yielding::{YieldInJoins, yielding};
