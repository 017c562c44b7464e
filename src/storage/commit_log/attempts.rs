//! Lets whoever drops some work know whether it may have committed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

tokio::task_local! {
    static HAS_TRIED: Arc<AtomicBool>;
}

/// Sets `has_tried` before `work` sends a store any edit that [has an effect](super::State::has_effect).
///
/// It does not see the commits of tasks that `work` spawns.
pub(crate) fn noting_commits<F: Future>(
    has_tried: Arc<AtomicBool>,
    work: F,
) -> impl Future<Output = F::Output> {
    HAS_TRIED.scope(has_tried, work)
}

/// For work that hands an edit to another task.
pub(crate) fn note_attempt() {
    _ = HAS_TRIED.try_with(|has_tried| has_tried.store(true, Ordering::SeqCst));
}
