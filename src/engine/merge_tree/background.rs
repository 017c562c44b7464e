//! The task that merges, moves and collects garbage while a table is open.

use std::sync::{Arc, Once};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{MissedTickBehavior, interval_at};
use tokio_util::sync::CancellationToken;

use super::garbage;
use super::merge::{self, Merge};
use super::mover::Move;
use super::table::Table;
use crate::error::{ErrorKind, Result, error};

const TICK: Duration = Duration::from_secs(5);
/// An idle handle still follows the log, to learn of a drop before the log itself is deleted.
const FOLLOW_AGE: Duration = Duration::from_secs(60);

/// The background work of an open table. It ends when this is dropped.
#[derive(Debug)]
pub(super) struct Background {
    task: Mutex<Option<JoinHandle<()>>>,
    following: Once,
    stop: CancellationToken,
}

impl Background {
    pub fn start(table: &Arc<Table>) -> Self {
        let stop = CancellationToken::new();
        Self {
            task: Mutex::new(Some(tokio::spawn(run(Arc::clone(table), stop.clone())))),
            following: Once::new(),
            stop,
        }
    }

    /// Keeps up with other processes even while the table is idle. DataFusion asks a registered table for its columns
    /// in a call that cannot wait for the store.
    pub fn follow(&self, table: &Arc<Table>) {
        // Under another clock, whoever moves it decides when things happen.
        if table.environment.machine.has_real_time() {
            let (stop, table) = (self.stop.clone(), Arc::clone(table));
            self.following.call_once(|| _ = tokio::spawn(stop.run_until_cancelled_owned(follow(table))));
        }
    }

    pub async fn end(&self, table: &Table) {
        self.stop.cancel();
        if let Some(task) = self.task.lock().await.take()
            && let Err(error) = task.await
        {
            tracing::warn!(table = %table.location, %error, "the background task failed");
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

async fn follow(mut table: Arc<Table>) {
    while let Ok(current) = table.current() {
        table = current;
        let quarter = table.refresh_interval().clamp(Duration::from_secs(1), FOLLOW_AGE) / 4;
        tokio::time::sleep(quarter).await;
        if report(&table, table.log.state_within(quarter * 3).await.map(drop)) {
            tokio::time::sleep(TICK).await;
        }
    }
}

/// Work of one kind.
#[derive(Default)]
struct Lane {
    running: JoinSet<Result<()>>,
    may_have_work: bool,
    /// What keeps failing is tried once a tick.
    has_failed: bool,
}

enum Event {
    Ended(Result<()>),
    Free(OwnedSemaphorePermit),
}

fn report(table: &Table, outcome: Result<()>) -> bool {
    let failure = outcome.err().filter(|error| error.kind() != ErrorKind::Aborted);
    failure
        .inspect(|error| tracing::warn!(table = %table.location, %error, "background work failed"))
        .inspect(|error| table.last_failure.set(error, &table.environment))
        .is_some()
}

impl Lane {
    async fn event(&mut self, slots: &Option<Arc<Semaphore>>) -> Option<Event> {
        let slots = slots.clone().filter(|_| self.may_have_work && !self.has_failed);
        tokio::select! {
            biased;
            Some(done) = self.running.join_next() => Some(Event::Ended(done.unwrap_or_else(|cause| Err(error!(Corrupt, "the work stopped: {cause}"))))),
            Some(Ok(slot)) = async { Some(slots?.acquire_owned().await) } => Some(Event::Free(slot)),
            else => None,
        }
    }

    fn handle<F: Future<Output = Result<()>> + Send + 'static>(
        &mut self,
        table: &Table,
        event: Event,
        next: impl FnOnce() -> Option<F>,
    ) {
        match event {
            Event::Ended(outcome) => {
                self.has_failed |= report(table, outcome);
                table.merges.wake();
            }
            Event::Free(slot) => match next() {
                Some(work) => _ = self.running.spawn(async move { (work.await, slot).0 }),
                None => self.may_have_work = false,
            },
        }
    }
}

/// Ends, with its work, once `stop` is cancelled or the table is dropped.
async fn run(mut table: Arc<Table>, stop: CancellationToken) {
    let mut ticks = interval_at(tokio::time::Instant::now() + TICK, TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut merges, mut moves) = (Lane::default(), Lane::default());
    while let Ok(current) = table.current()
        && !table.is_read_only()
    {
        table = current;
        tokio::select! {
            biased;
            () = stop.cancelled() => break,
            _ = ticks.tick() => {
                (merges.has_failed, moves.has_failed) = (false, false);
                table.merges.wake();
                let tidy = async {
                    table.log.state_within(FOLLOW_AGE).await?;
                    // The clocks may have been set right.
                    if table.log.agreed_time().is_err() {
                        table.log.prepare().await?;
                    }
                    garbage::collect(&table).await
                };
                stop.run_until_cancelled(tidy).await.map(|outcome| report(&table, outcome));
            }
            () = table.merges.woken() => (merges.may_have_work, moves.may_have_work) = (true, true),
            Some(event) = moves.event(&table.environment.move_slots) => moves.handle(&table, event, || Move::next(&table, u64::MAX, &stop).map(Move::run)),
            Some(event) = merges.event(&table.environment.merge_slots) => merges.handle(&table, event, || merge::next(&table, u64::MAX, &stop).map(Merge::run)),
        }
    }
    while merges.running.join_next().await.or(moves.running.join_next().await).is_some() {}
}

/// Runs the merges and moves that are due, of at most `max_bytes` each.
pub(super) fn catch_up(table: &Arc<Table>, max_bytes: u64) -> BoxFuture<'_, Result<()>> {
    Box::pin(async move {
        let never = CancellationToken::new();
        loop {
            let table = table.current()?;
            let outcome = if let Some(merge) = merge::next(&table, max_bytes, &never) {
                merge.run().await
            } else if let Some(moving) = Move::next(&table, max_bytes, &never) {
                moving.run().await
            } else {
                return Ok(());
            };
            // Another writer has been quicker.
            outcome.or_else(|error| if error.kind() == ErrorKind::Aborted { Ok(()) } else { Err(error) })?;
        }
    })
}
