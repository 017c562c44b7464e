//! The merges, mutations and moves that this process is running on one table.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::engine::merge_tree::part::{Part, PartName};
use crate::error::{Error, Result, bail, error};
use crate::storage::Millis;

#[derive(Debug)]
pub(crate) struct Running {
    pub sources: Vec<Part>,
    pub started: Millis,
    pub rows_written: AtomicU64,
    /// Such work gives way to a statement.
    pub is_background: bool,
    pub kind: WorkKind,
    pub cancel: CancellationToken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WorkKind {
    Merge,
    Move,
    /// No switch stops it.
    Mutation,
}

/// What `SYSTEM STOP` can turn off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Switch {
    Merges,
    Ttl,
    Moves,
}

impl WorkKind {
    fn switch(self) -> Option<Switch> {
        match self {
            Self::Merge => Some(Switch::Merges),
            Self::Move => Some(Switch::Moves),
            Self::Mutation => None,
        }
    }
}

pub(crate) fn cancelled() -> Error {
    error!(Aborted, "the work was cancelled")
}

/// Holds its place in the registry until it is dropped.
pub(crate) struct Registered {
    merges: Arc<Merges>,
    running: Arc<Running>,
}

impl Deref for Registered {
    type Target = Running;

    fn deref(&self) -> &Running {
        &self.running
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        self.merges.state.lock().running.retain(|other| !Arc::ptr_eq(other, &self.running));
        self.merges.ended.notify_waiters();
    }
}

impl Running {
    pub fn check(&self) -> Result<()> {
        if self.cancel.is_cancelled() { Err(cancelled()) } else { Ok(()) }
    }

    pub fn total_rows(&self) -> u64 {
        self.sources.iter().map(|part| part.data.rows).sum()
    }

    pub fn source_names(&self) -> Vec<PartName> {
        self.sources.iter().map(|part| part.name.clone()).collect()
    }
}

#[derive(Debug, Default)]
pub(crate) struct State {
    is_stopped: [bool; 3],
    /// The parts that a merge has found damaged. Those in the background leave them out.
    broken: BTreeSet<PartName>,
    running: Vec<Arc<Running>>,
}

#[derive(Debug, Default)]
pub(crate) struct Merges {
    state: Mutex<State>,
    work: Notify,
    ended: Notify,
}

impl Merges {
    /// Tells the background task that there may be something to merge.
    pub fn wake(&self) {
        self.work.notify_one();
    }

    pub async fn woken(&self) {
        self.work.notified().await;
    }

    pub fn running(&self) -> Vec<Arc<Running>> {
        self.state.lock().running.clone()
    }

    pub fn broken(&self) -> BTreeSet<PartName> {
        self.state.lock().broken.clone()
    }

    pub fn set_broken(&self, part: &Part) {
        self.state.lock().broken.insert(part.name.clone());
    }

    pub fn check_started(&self) -> Result<()> {
        if !self.is_on(Switch::Merges) {
            bail!(Invalid, "merges are stopped: run SYSTEM START MERGES first");
        }
        Ok(())
    }

    pub fn is_on(&self, switch: Switch) -> bool {
        !self.state.lock().is_stopped[switch as usize]
    }

    pub fn start(&self, switch: Switch) {
        self.state.lock().is_stopped[switch as usize] = false;
        self.wake();
    }

    /// Nothing of the kind commits after this returns. Any merge may be applying the TTL.
    pub async fn stop(&self, switch: Switch) {
        self.state.lock().is_stopped[switch as usize] = true;
        let kind = if switch == Switch::Moves { WorkKind::Move } else { WorkKind::Merge };
        let stopped: Vec<_> = self.running().into_iter().filter(|work| work.kind == kind).collect();
        stopped.iter().for_each(|work| work.cancel.cancel());
        loop {
            let ended = self.ended.notified();
            if !self.running().iter().any(|work| stopped.iter().any(|other| Arc::ptr_eq(work, other))) {
                return;
            }
            ended.await;
        }
    }

    /// `None` if it may not run now. `sources` are in order. Only work in the background has `stop`.
    pub fn add(
        self: &Arc<Self>,
        sources: &[&Part],
        started: Millis,
        kind: WorkKind,
        stop: Option<&CancellationToken>,
    ) -> Option<Registered> {
        let merge = Arc::new(Running {
            sources: sources.iter().map(|&part| part.clone()).collect(),
            started,
            rows_written: AtomicU64::new(0),
            is_background: stop.is_some(),
            kind,
            cancel: stop.map(CancellationToken::child_token).unwrap_or_default(),
        });
        let mut state = self.state.lock();
        let overlaps = |other: &&Arc<Running>| {
            other.sources.iter().any(|part| merge.sources.binary_search(part).is_ok())
        };
        let rivals: Vec<_> = state.running.iter().filter(overlaps).collect();
        if kind.switch().is_some_and(|switch| state.is_stopped[switch as usize])
            || rivals.iter().any(|rival| merge.is_background || !rival.is_background)
        {
            return None;
        }
        rivals.iter().for_each(|rival| rival.cancel.cancel());
        state.running.push(Arc::clone(&merge));
        Some(Registered { merges: Arc::clone(self), running: merge })
    }
}
