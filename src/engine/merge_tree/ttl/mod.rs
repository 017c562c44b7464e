//! TTL: what is due of a part, going by the expiries that it records, and how a merge removes what has expired.

mod due;
mod expiries;
pub(crate) mod roll_up;
mod sweep;

pub(super) use due::{codec, destination, expiry_of, is_expired, is_ripe, needs_rewrite};
pub(crate) use expiries::measure;
pub(crate) use sweep::Sweep;
