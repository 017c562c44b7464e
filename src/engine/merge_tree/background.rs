//! The task that merges and collects garbage while a table is open.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval_at};
use tokio_util::sync::CancellationToken;

use super::table::Table;
use super::{garbage, merge};
use crate::error::{ErrorKind, Result, error};

const TICK: Duration = Duration::from_secs(5);
/// An idle handle still follows the log, to learn of a drop before the log itself is deleted.
const FOLLOW_AGE: Duration = Duration::from_secs(60);

/// Ends, with its merges, once `stop` is cancelled or the table is dropped.
pub(super) async fn run(mut table: Arc<Table>, stop: CancellationToken) {
    let mut ticks = interval_at(tokio::time::Instant::now() + TICK, TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut merges, mut may_merge, mut has_failed) = (JoinSet::<Result<()>>::new(), false, false);
    while let Ok(current) = table.current() {
        table = current;
        let slots = table.environment.merge_slots.clone().filter(|_| may_merge && !has_failed);
        let outcome = tokio::select! {
            biased;
            () = stop.cancelled() => break,
            Some(done) = merges.join_next() => {
                may_merge = true;
                done.unwrap_or_else(|cause| Err(error!(Corrupt, "a merge stopped: {cause}")))
            }
            _ = ticks.tick() => {
                (may_merge, has_failed) = (true, false);
                table.log.state_within(FOLLOW_AGE).await.and(garbage::collect(&table).await)
            }
            () = table.merges.woken(), if !may_merge => {
                may_merge = true;
                Ok(())
            }
            Some(Ok(slot)) = async { Some(slots?.acquire_owned().await) } => {
                match merge::next(&table, u64::MAX, &stop) {
                    Some(merge) => _ = merges.spawn(async move { (merge.run().await, slot).0 }),
                    None => may_merge = false,
                }
                Ok(())
            }
        };
        // What keeps failing is tried once a tick.
        if let Some(error) = outcome.err().filter(|error| error.kind() != ErrorKind::Aborted) {
            tracing::warn!(table = %table.location, %error, "background work failed");
            has_failed = true;
        }
    }
    while merges.join_next().await.is_some() {}
}
