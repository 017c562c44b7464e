//! Operators and expression rewrites that know no table.

mod batch_size;
mod comparison;
mod conform;
mod filter;
mod group;
mod in_session;
mod node;
pub(crate) mod simplify;
pub(crate) mod spread;
mod stand_in;
mod substring;
mod window;
mod yielding;

pub(crate) use batch_size::batch_rows;
pub(crate) use conform::{ConformExec, conform, fits};
pub(crate) use filter::{Step, filtered, in_terms_of, is_plain, needed, passing, selected};
pub(crate) use group::GroupExec;
pub(crate) use in_session::{in_session, needs_operator};
pub(crate) use node::{Pin, Visit, Visited, leaf_properties, node_methods};
pub(crate) use stand_in::{Batches, standing_in};
pub(crate) use substring::Searched;
pub(crate) use window::WindowExec;
pub(crate) use yielding::{YieldInJoins, yielding};
