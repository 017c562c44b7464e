//! A log's time, which is its store's.
//!
//! Before a process writes, it puts an empty object and reads back the time that the store gave it. If its own clock
//! is far from that, it dates its edits by the store's, and deletes nothing.

use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use object_store::PutMode;

use super::log::{ATTEMPTS, CommitLog};
use super::moment::{Moment, Reading};
use super::state::State;
use super::stored::Role;
use crate::error::{Result, bail, error};
use crate::storage::durability::Durability;
use crate::storage::{Millis, UniqueId, reserve};

/// How far a clock can be from the store's and still agree with it.
pub(crate) const CLOCK_TOLERANCE: Duration = Duration::from_secs(300);
/// Stores give whole seconds.
const RESOLUTION: Duration = Duration::from_secs(2);
/// Its number lets a crash's leftover of it be trimmed.
const PROBE: &str = "00000000000000000000.clock";

fn in_words(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..7200 => format!("{} minutes", (seconds + 30) / 60),
        seconds @ ..172_800 => format!("{} hours", (seconds + 1800) / 3600),
        seconds => format!("{} days", (seconds + 43_200) / 86_400),
    }
}

impl<S: State> CommitLog<S> {
    /// Whether it goes by a clock of the application's, as a test's, of which the store knows nothing.
    pub(super) fn has_own_time(&self) -> bool {
        let head = self.head.read();
        !self.machine.has_real_time() && (head.has_own_time || head.number == 0)
    }

    fn store_time(&self) -> Option<Millis> {
        self.reading.lock().filter(|_| !self.has_own_time())?.now()
    }

    /// The time to date things by: this machine's, less its error if that is large.
    pub fn now(&self) -> Millis {
        let (own, reading) = (self.machine.now(), self.reading.lock().filter(|_| !self.has_own_time()));
        match reading.and_then(|reading| Some((reading.taken.calendar, reading.stamp?))) {
            Some((then, stamp)) if then.distance(stamp) > CLOCK_TOLERANCE => stamp + own.since(then),
            _ => own,
        }
    }

    /// One that is dated no earlier than `floor`.
    pub fn unique_id(&self, floor: Millis) -> UniqueId {
        self.machine.unique_id().dated(self.now().max(floor))
    }

    /// A time that has come by both clocks, as far as is known. Only after [`Self::prepare`] is that enough to delete by.
    pub fn agreed_time(&self) -> Result<Millis> {
        let own = self.machine.now();
        match self.store_time() {
            Some(store) if store.distance(own) > CLOCK_TOLERANCE => bail!(
                Limit,
                "this machine's clock is {} {} that of the store of '{}', so it deletes nothing there: set the clocks right",
                in_words(store.distance(own)),
                if own > store { "ahead of" } else { "behind" },
                self.location.address()
            ),
            store => Ok(store.map_or(own, |store| own.min(store + RESOLUTION))),
        }
    }

    /// The time to delete by. It fails if the clocks disagree.
    pub async fn deletion_time(&self) -> Result<Millis> {
        self.check_writable()?;
        reserve::freeing(&self.location, || self.read_clock()).await?;
        self.agreed_time()
    }

    /// Whether the clocks have been compared, or need not be.
    pub fn knows_time(&self) -> bool {
        self.has_own_time() || self.reading.lock().is_some()
    }

    /// Comes before anything is dated. It compares the clocks, and undoes what a wrong one has left in the state.
    pub fn prepare(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.check_writable()?;
            // A full disk may still take the edit that frees it, and a statement may turn out to have nothing to write.
            self.read_clock().await.or_else(|error| if error.is_refusal() { Ok(()) } else { Err(error) })?;
            self.rewind_if(S::is_ahead_of).await
        })
    }

    /// [Rewinds](State::rewind) the state if `is_ahead` of a time that no right clock has reached.
    pub async fn rewind_if(&self, is_ahead: impl Fn(&S, Millis) -> bool + Sync) -> Result<()> {
        let is_due =
            |state: &S| self.store_time().is_some_and(|now| is_ahead(state, now + 2 * CLOCK_TOLERANCE));
        if is_due(&self.state()) && self.agreed_time().is_ok() {
            let mut rewind = |state: &S| Ok(is_due(state).then(S::Edit::default));
            self.commit_as(Some(Role::Rewind), Durability::Synced, &mut rewind).await?;
        }
        Ok(())
    }

    fn read_clock(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let is_fresh = || {
                let reading = *self.reading.lock();
                reading.is_some_and(|reading| {
                    self.has_own_time() || reading.taken.age(&self.machine) < CLOCK_TOLERANCE
                })
            };
            if is_fresh() {
                return Ok(());
            }
            let _turn = self.probing.lock().await;
            for _ in 0..ATTEMPTS {
                if is_fresh() {
                    return Ok(());
                }
                let asked = Moment::now(&self.machine);
                let stamp = self.probe().await?;
                // The store's time fell somewhere in the wait.
                if self.has_own_time() || asked.age(&self.machine) < CLOCK_TOLERANCE / 2 {
                    *self.reading.lock() = Some(Reading { taken: Moment::now(&self.machine), stamp });
                    self.agreed_time().err().into_iter().for_each(|error| tracing::warn!("{error}"));
                    reserve::keep(&self.location).await;
                    return Ok(());
                }
            }
            Err(error!(
                Aborted,
                "reading the time of the store of '{}' stalled for too long",
                self.location.address()
            ))
        })
    }

    async fn probe(&self) -> Result<Option<Millis>> {
        let is_remote = self.location.disk.is_remote;
        if self.has_own_time() && !is_remote {
            return Ok(None);
        }
        let put = |mode| self.location.put(PROBE, Bytes::new(), mode, Durability::Synced);
        put(PutMode::Overwrite).await?;
        // Some stores take a conditional put for a plain one, and two writers would then overwrite each other's edits.
        let is_first = self.reading.lock().is_none();
        let ignores_condition = async { is_remote && is_first && put(PutMode::Create).await.is_ok() };
        let probe = self.location.folder(PROBE);
        let (found, ignores_condition) = futures::join!(probe.as_object(), ignores_condition);
        if ignores_condition {
            bail!(
                Unsupported,
                "the store of '{}' ignores conditional puts, so it cannot keep a log",
                self.location.address()
            );
        }
        Ok(found?.as_ref().and_then(Millis::of_object))
    }
}
