//! An open table: its log, its compiled definition, its disks, and the work that is running on it.

mod compare;
mod mounts;
mod peers;
mod placement;
mod policy;
mod proposal;
mod readers;
mod registry;
mod shared;
mod wait;

pub(crate) use compare::{check_compatible, check_like};
pub(crate) use mounts::{Mounts, admitted};
pub(crate) use peers::{Peer, Peers};
pub(crate) use placement::{Placing, no_room};
pub(crate) use policy::check_policy;
pub(crate) use proposal::{Proposal, Verdict};
pub(crate) use readers::open_parts;
pub(crate) use registry::{Registered, Running, Switch, WorkKind, cancelled};
pub(crate) use shared::{Projection, Table};
pub(crate) use wait::Wait;
