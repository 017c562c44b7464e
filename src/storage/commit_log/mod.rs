//! A state that changes by a numbered log of edits, shared by processes with no coordinator.
//!
//! Edit `n` is committed by creating the object `n.edit`, which only one writer can do. Old edits
//! are deleted once a checkpoint covers them, which would let a stalled writer create one of their
//! names again. So an edit outlives its commit by [`RETENTION`](log::RETENTION), a `n.boundary` object goes up
//! before edits up to `n` are deleted, and whoever has not seen the end of the log for half that
//! time looks for a boundary before it trusts what it saw.

mod attempts;
mod clock;
mod head;
mod log;
mod moment;
mod object;
mod read;
mod repair;
mod replay;
mod state;
mod stored;
mod trim;

pub(crate) use attempts::{note_attempt, noting_commits};
pub(crate) use clock::CLOCK_TOLERANCE;
pub(crate) use log::CommitLog;
pub(crate) use repair::{Place, Remnant};
pub(crate) use replay::{Replay, Step};
pub(crate) use state::{Commit, Feature, State};
