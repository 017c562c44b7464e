//! The merges that this process is running on one table.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::engine::merge_tree::part::{Part, PartName};
use crate::error::{Result, bail};
use crate::storage::Millis;

#[derive(Debug)]
pub(crate) struct Running {
    pub sources: Vec<Part>,
    pub started: Millis,
    pub rows_written: AtomicU64,
    /// A background merge gives way to `OPTIMIZE`.
    pub(super) is_background: bool,
    pub is_mutation: bool,
    pub(super) cancel: CancellationToken,
}

#[derive(Clone, Copy)]
pub(crate) enum Work<'a> {
    Background(&'a CancellationToken),
    Optimize,
    /// It runs even while merges are stopped.
    Mutation,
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
    pub fn total_rows(&self) -> u64 {
        self.sources.iter().map(|part| part.data.rows).sum()
    }

    pub fn source_names(&self) -> Vec<PartName> {
        self.sources.iter().map(|part| part.name.clone()).collect()
    }
}

#[derive(Debug, Default)]
struct State {
    is_stopped: bool,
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

    pub(super) fn check_started(&self) -> Result<()> {
        if self.state.lock().is_stopped {
            bail!(Invalid, "merges are stopped: run SYSTEM START MERGES first");
        }
        Ok(())
    }

    pub fn start(&self) {
        self.state.lock().is_stopped = false;
        self.wake();
    }

    /// No merge commits after this returns.
    pub async fn stop(&self) {
        self.state.lock().is_stopped = true;
        loop {
            let (ended, mut running) = (self.ended.notified(), self.running());
            running.retain(|merge| !merge.is_mutation);
            if running.is_empty() {
                return;
            }
            running.iter().for_each(|merge| merge.cancel.cancel());
            ended.await;
        }
    }

    /// `None` if it may not run now. `sources` are in order.
    pub fn add(self: &Arc<Self>, sources: &[&Part], started: Millis, work: Work) -> Option<Registered> {
        let stop = if let Work::Background(stop) = work { Some(stop) } else { None };
        let merge = Arc::new(Running {
            sources: sources.iter().map(|&part| part.clone()).collect(),
            started,
            rows_written: AtomicU64::new(0),
            is_background: stop.is_some(),
            is_mutation: matches!(work, Work::Mutation),
            cancel: stop.map(CancellationToken::child_token).unwrap_or_default(),
        });
        let mut state = self.state.lock();
        let overlaps = |other: &&Arc<Running>| {
            other.sources.iter().any(|part| merge.sources.binary_search(part).is_ok())
        };
        let rivals: Vec<_> = state.running.iter().filter(overlaps).collect();
        if (state.is_stopped && !merge.is_mutation)
            || rivals.iter().any(|rival| merge.is_background || !rival.is_background)
        {
            return None;
        }
        rivals.iter().for_each(|rival| rival.cancel.cancel());
        state.running.push(Arc::clone(&merge));
        Some(Registered { merges: Arc::clone(self), running: merge })
    }
}
