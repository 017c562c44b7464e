//! The MergeTree engine.

pub(crate) mod alter;
mod background;
mod builder;
mod check;
mod commit;
pub(crate) mod delivery;
mod fold;
mod garbage;
mod handle;
pub(crate) mod history;
mod insert;
mod key_index;
pub(crate) mod manifest;
pub(crate) mod merge;
mod merged_part;
mod mover;
mod open;
pub(crate) mod part;
pub(crate) mod projection;
mod prune;
pub(crate) mod repair;
mod rules;
pub(crate) mod scan;
mod shared_commit;
mod skip_index;
mod storage;
mod table;
mod ttl;
mod unique;
mod write;

pub use builder::MergeTreeBuilder;
pub use check::PartCheck;
pub use handle::{MergeTree, PartInfo};
pub use history::Changes;
pub(crate) use history::history_methods;
pub(crate) use open::{Wanted, open_log};
#[cfg(feature = "vector")]
pub(crate) use rules::FindNearest;
pub(crate) use rules::UseProjections;
pub(crate) use table::{Peer, Peers, Table, WorkKind, admitted, check_like, check_policy};
