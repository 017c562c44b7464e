//! The merges that this process is running on one table.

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
    pub(super) cancel: CancellationToken,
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

    /// Takes over whether `other` is stopped.
    pub fn follow(&self, other: &Self) {
        self.state.lock().is_stopped = other.state.lock().is_stopped;
    }

    pub fn start(&self) {
        self.state.lock().is_stopped = false;
        self.wake();
    }

    /// No merge commits after this returns.
    pub async fn stop(&self) {
        self.state.lock().is_stopped = true;
        loop {
            let (ended, running) = (self.ended.notified(), self.running());
            if running.is_empty() {
                return;
            }
            running.iter().for_each(|merge| merge.cancel.cancel());
            ended.await;
        }
    }

    /// Whether `merge` may run. If so it must be [removed](Self::remove) later.
    pub(super) fn add(&self, merge: &Arc<Running>) -> bool {
        let mut state = self.state.lock();
        let overlaps = |other: &&Arc<Running>| {
            other.sources.iter().any(|part| merge.sources.binary_search(part).is_ok())
        };
        let rivals: Vec<_> = state.running.iter().filter(overlaps).collect();
        if state.is_stopped || rivals.iter().any(|rival| merge.is_background || !rival.is_background) {
            return false;
        }
        rivals.iter().for_each(|rival| rival.cancel.cancel());
        state.running.push(Arc::clone(merge));
        true
    }

    pub(super) fn remove(&self, merge: &Arc<Running>) {
        self.state.lock().running.retain(|other| !Arc::ptr_eq(other, merge));
        self.ended.notify_waiters();
    }
}
