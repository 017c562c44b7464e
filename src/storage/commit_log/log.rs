//! Opens a log, and commits to it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use object_store::PutMode;
use parking_lot::{Mutex, RwLock};

use super::attempts::note_attempt;
use super::head::Head;
use super::moment::{Moment, Reading};
use super::object::Object;
use super::state::State;
use super::stored::{Entry, Role};
use crate::error::{Error, ErrorKind, Result, error};
use crate::storage::durability::Durability;
use crate::storage::id::{Millis, UniqueId};
use crate::storage::location::Location;
use crate::storage::machine::Machine;
use crate::telemetry::Work;

pub(super) const RETENTION: Duration = Duration::from_secs(3600);
pub(super) const ATTEMPTS: u32 = 4;

type Decide<'a, S> = dyn FnMut(&S) -> Result<Option<<S as State>::Edit>> + Send + 'a;

#[derive(Debug)]
pub(crate) struct CommitLog<S> {
    pub(super) location: Location,
    pub(super) machine: Machine,
    pub(super) head: RwLock<Head<S>>,
    /// Keeps this process's writers from racing each other. Readers never take it.
    pub(super) door: tokio::sync::Mutex<()>,
    /// The latest edit that it has tried to commit.
    pub(super) own: Mutex<Option<UniqueId>>,
    /// When it last found an edit of somebody else's that was new.
    pub(super) last_foreign: Mutex<Option<Millis>>,
    pub(super) reading: Mutex<Option<Reading>>,
    pub(super) probing: tokio::sync::Mutex<()>,
    pub(super) has_grown: tokio::sync::Notify,
}

impl<S: State> CommitLog<S> {
    /// An empty location holds the default state.
    pub async fn open(location: Location, machine: Machine) -> Result<Self> {
        let log = Self::unread(location, machine);
        match log.refresh().await {
            Err(error) if !(S::OPENS_DAMAGED && is_damage(&error)) => Err(error),
            _ => Ok(log),
        }
    }

    pub fn unread(location: Location, machine: Machine) -> Self {
        Self {
            location,
            machine,
            head: RwLock::default(),
            door: Default::default(),
            own: Mutex::default(),
            last_foreign: Mutex::default(),
            reading: Mutex::default(),
            probing: Default::default(),
            has_grown: Default::default(),
        }
    }

    /// The latest state that this process has seen.
    pub fn state(&self) -> Arc<S> {
        Arc::clone(&self.head.read().state)
    }

    /// The number of the latest edit that this process has seen.
    pub fn version(&self) -> u64 {
        self.head.read().number
    }

    /// For a log that is known to have been begun.
    pub fn check_exists(&self) -> Result<()> {
        if self.head.read().number == 0 {
            return Err(self.missing(&Object::Edit(1).name()));
        }
        Ok(())
    }

    pub fn is_at(&self, location: &Location) -> bool {
        self.location.address() == location.address()
    }

    pub fn check_writable(&self) -> Result<()> {
        self.location.check_writable()?;
        self.head.read().features.check_writable::<S>().map_err(|error| error.at(&self.location))
    }

    /// Reads the stored log afresh, as the next process to open it will. Even damage that it can get round is an error.
    pub async fn check(&self) -> Result<()> {
        let known = self.head.read().number;
        let (stored, damage) = self.load().await.map_err(Self::advised)?;
        let lost = (stored.number < known).then(|| self.missing(&Object::Edit(stored.number + 1).name()));
        damage.into_iter().chain(lost).next().map(Self::advised).map_or(Ok(()), Err)
    }

    /// Whether another writer has been at work lately.
    pub fn is_shared(&self) -> bool {
        self.last_foreign.lock().is_some_and(|seen| self.machine.now().since(seen) < RETENTION)
    }

    /// A state that holds every edit committed more than `max_age` ago.
    pub async fn state_within(&self, max_age: Duration) -> Result<Arc<S>> {
        let seen = self.head.read().seen;
        // A clock that stepped back must not hide other writers until it catches up.
        if !seen.is_some_and(|seen| (seen.calendar..seen.calendar + max_age).contains(&self.machine.now())) {
            self.refresh().await?;
        }
        Ok(self.state())
    }

    /// Commits the edit that `decide` makes of the latest state, and says whether it made one.
    ///
    /// After a lost race `decide` runs again on the winner's state. Declining, with `None` or an
    /// error, counts only on a state that is known to be the latest.
    pub async fn commit(
        &self,
        durability: Durability,
        mut decide: impl FnMut(&S) -> Result<Option<S::Edit>> + Send,
    ) -> Result<bool> {
        // A statement that changes nothing needs no permission to write.
        if self.check_writable().is_ok() {
            self.prepare().await?;
        }
        self.commit_as(None, durability, &mut decide).await
    }

    pub(super) fn commit_as<'a>(
        &'a self,
        role: Option<Role>,
        durability: Durability,
        decide: &'a mut Decide<'a, S>,
    ) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let _door = self.door.lock().await;
            let mut refreshed = false;
            loop {
                let head = self.head.read().clone();
                if refreshed || !self.may_be_overtaken(head.seen) {
                    match decide(&head.state) {
                        Ok(Some(edit)) => {
                            let append = self.append(&head, role, &edit, durability);
                            if Work::Commit.observe(&self.location, append).await? {
                                return Ok(true);
                            }
                        }
                        declined if refreshed => return declined.map(|_| false),
                        _ => {}
                    }
                }
                self.refresh().await?;
                refreshed = true;
            }
        })
    }

    pub(super) fn entry(&self, head: &Head<S>, role: Option<Role>, edit: &S::Edit) -> Result<Entry> {
        let id = self.unique_id(Millis::default());
        Ok(Entry {
            number: head.number + 1,
            id,
            after: head.last,
            time: id.created,
            edit: serde_json::value::to_raw_value(edit)
                .map_err(|cause| error!(Invalid, "cannot store an edit: {cause}"))?,
            features: head.features.clone().with(S::features_of(edit)),
            role: role.or((head.number == 0 && self.has_own_time()).then_some(Role::OwnTime)),
            counter: head.state.counter(),
            previous: head.entry.clone(),
        })
    }

    /// Whether `edit` won the number after `head`.
    async fn append(
        &self,
        head: &Head<S>,
        role: Option<Role>,
        edit: &S::Edit,
        durability: Durability,
    ) -> Result<bool> {
        debug_assert!(self.door.try_lock().is_err(), "this process has one writer at a time");
        self.check_writable()?;
        let (entry, seen) = (self.entry(head, role, edit)?, Some(Moment::now(&self.machine)));
        let (id, name, bytes) = (entry.id, Object::Edit(entry.number).name(), entry.seal::<S>()?);
        *self.own.lock() = Some(id);
        let next = Head { seen, ..head.followed_by(entry, edit)? };
        debug_assert_eq!(
            (next.number, next.last),
            (head.number + 1, Some(id)),
            "an edit takes the next number"
        );
        let unknown = |cause| self.unknown(&name, cause);

        if S::has_effect(edit) {
            note_attempt();
        }
        let created = self.create(&name, bytes, durability).await?;
        // Nothing vouches for the clock of whoever trims a log that has its own time.
        let is_in_doubt = self.may_be_overtaken(head.seen) || head.has_own_time;
        if is_in_doubt && self.boundary().await.map_err(unknown)? >= next.number {
            let (latest, _) = self.load().await.map_err(unknown)?;
            let winner = latest.id_of(next.number);
            self.install(latest);
            return Ok(
                id == winner.ok_or_else(|| unknown(error!(Aborted, "this writer stalled for too long")))?
            );
        }
        if created {
            self.install(next.clone());
            // The first edit may stay the newest, and so without a copy, for good.
            if (next.checkpoint == next.number || next.number == 1)
                && let Err(error) = self.checkpoint(&next).await
            {
                // The edit stands. Opening replays more edits until the next checkpoint.
                tracing::warn!(log = %self.location, %error, "checkpoint failed");
            }
        }
        Ok(created)
    }

    /// Whether the object now holds `bytes`. A put can fail after taking effect, and a client's own
    /// retry can then report a conflict, so only reading it back settles a failure.
    pub(super) async fn create(&self, name: &str, bytes: Bytes, durability: Durability) -> Result<bool> {
        let mut attempt = 0;
        loop {
            let Err(failure) = self.location.put(name, bytes.clone(), PutMode::Create, durability).await
            else {
                return Ok(true);
            };
            attempt += 1;
            match self.location.get(name).await {
                Ok(Some(stored)) if stored != bytes => return Ok(false),
                // It is there, but what failed may have been the sync. Only a put that succeeds vouches for that.
                Ok(Some(stored))
                    if self
                        .location
                        .put(name, stored.clone(), PutMode::Overwrite, durability)
                        .await
                        .is_ok() =>
                {
                    return Ok(true);
                }
                Ok(None) if attempt == 1 && failure.is_refusal() => return Err(failure),
                _ if attempt == ATTEMPTS => return Err(self.unknown(name, failure)),
                _ => tokio::time::sleep(Duration::from_millis(5 << attempt)).await,
            }
        }
    }

    pub(super) fn missing(&self, name: &str) -> Error {
        error!(Corrupt, "{} is missing", self.location.path(name))
    }

    fn unknown(&self, name: &str, cause: Error) -> Error {
        error!(CommitUnknown, "cannot tell whether {} was committed: {cause}", self.location.path(name))
    }

    pub(super) fn may_be_overtaken(&self, seen: Option<Moment>) -> bool {
        seen.is_none_or(|seen| seen.age(&self.machine) >= RETENTION / 2)
    }

    pub(super) fn install(&self, found: Head<S>) {
        let mut head = self.head.write();
        if found.number > head.number {
            *head = found;
            self.has_grown.notify_waiters();
        } else if found.number == head.number {
            head.seen = found.seen;
        }
    }
}

pub(super) fn is_damage(error: &Error) -> bool {
    error.kind() == ErrorKind::Corrupt
}
