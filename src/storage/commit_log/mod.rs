//! A state that changes by a numbered log of edits, shared by processes with no coordinator.
//!
//! Edit `n` is committed by creating the object `n.edit`, which only one writer can do. Old edits
//! are deleted once a checkpoint covers them, which would let a stalled writer create one of their
//! names again. So an edit outlives its commit by [`RETENTION`], a `n.boundary` object goes up
//! before edits up to `n` are deleted, and whoever has not seen the end of the log for half that
//! time looks for a boundary before it trusts what it saw.

mod clock;
mod head;
mod object;
mod read;
mod repair;
mod stored;
mod trim;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use object_store::PutMode;
use parking_lot::{Mutex, RwLock};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Durability, Location, Millis, UniqueId};
use crate::environment::Environment;
use crate::error::{Error, Result, error};
use clock::{Moment, Reading};
use head::Head;
use object::Object;
use stored::{Entry, Role};

pub(crate) use clock::CLOCK_TOLERANCE;
pub(crate) use repair::{Place, Remnant};
pub(crate) use stored::Feature;

const RETENTION: Duration = Duration::from_secs(3600);
const ATTEMPTS: u32 = 4;

/// Where and when an edit joined the log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit {
    pub number: u64,
    pub time: Millis,
}

/// Each commit clones the state, so its collections should be persistent ones.
pub(crate) trait State: Clone + Default + Serialize + DeserializeOwned + Send + Sync {
    /// The default changes nothing.
    type Edit: Default + Serialize + DeserializeOwned + Send + Sync;
    const KIND: &str;
    /// The statement that repairs its log.
    const REPAIR: &str;
    /// Whether its log opens when it is damaged, so that the statement can be run. Each read fails instead.
    const OPENS_DAMAGED: bool = false;
    /// All that this release knows.
    const FEATURES: &[Feature] = &[];

    fn apply(&mut self, edit: &Self::Edit, commit: Commit) -> Result<()>;

    /// Roughly the entries in a checkpoint. A quarter as many edits pass between two checkpoints, which
    /// keeps the average cost of a commit constant, and is reached even while each edit adds an entry.
    fn size(&self) -> usize;

    fn features_of(_edit: &Self::Edit) -> Vec<Feature> {
        vec![]
    }

    /// What the numbers that edits give out go on from.
    fn counter(&self) -> Option<u64> {
        None
    }

    /// Whether a time after `limit` in it holds writers up. Each commit asks.
    fn is_ahead_of(&self, limit: Millis) -> bool;

    /// Brings back to `now` the later times that a wrong clock has left in it.
    fn rewind(&mut self, now: Millis);

    /// What a checkpoint keeps of it.
    fn lasting(&self, _now: Millis) -> Self {
        self.clone()
    }
}

type Decide<'a, S> = dyn FnMut(&S) -> Result<Option<<S as State>::Edit>> + Send + 'a;

#[derive(Debug)]
pub(crate) struct CommitLog<S> {
    location: Location,
    environment: Environment,
    head: RwLock<Head<S>>,
    /// Keeps this process's writers from racing each other. Readers never take it.
    door: tokio::sync::Mutex<()>,
    /// The latest edit that it has tried to commit.
    own: Mutex<Option<UniqueId>>,
    /// When it last found an edit of somebody else's that was new.
    last_foreign: Mutex<Option<Millis>>,
    reading: Mutex<Option<Reading>>,
    probing: tokio::sync::Mutex<()>,
}

impl<S: State> CommitLog<S> {
    /// An empty location holds the default state.
    pub async fn open(location: Location, environment: Environment) -> Result<Self> {
        let log = Self::unread(location, environment);
        match log.refresh().await {
            Err(error) if !(S::OPENS_DAMAGED && read::is_damage(&error)) => Err(error),
            _ => Ok(log),
        }
    }

    pub fn unread(location: Location, environment: Environment) -> Self {
        Self {
            location,
            environment,
            head: RwLock::default(),
            door: Default::default(),
            own: Mutex::default(),
            last_foreign: Mutex::default(),
            reading: Mutex::default(),
            probing: Default::default(),
        }
    }

    /// The latest state that this process has seen.
    pub fn state(&self) -> Arc<S> {
        Arc::clone(&self.head.read().state)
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
        self.last_foreign.lock().is_some_and(|seen| self.environment.now().since(seen) < RETENTION)
    }

    /// A state that holds every edit committed more than `max_age` ago.
    pub async fn state_within(&self, max_age: Duration) -> Result<Arc<S>> {
        let seen = self.head.read().seen;
        // A clock that stepped back must not hide other writers until it catches up.
        if !seen
            .is_some_and(|seen| (seen.calendar..seen.calendar + max_age).contains(&self.environment.now()))
        {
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

    fn commit_as<'a>(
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
                        Ok(Some(edit)) if self.append(&head, role, &edit, durability).await? => {
                            return Ok(true);
                        }
                        Ok(Some(_)) => {}
                        declined if refreshed => return declined.map(|_| false),
                        _ => {}
                    }
                }
                self.refresh().await?;
                refreshed = true;
            }
        })
    }

    fn entry(&self, head: &Head<S>, role: Option<Role>, edit: &S::Edit) -> Result<Entry> {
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
        self.check_writable()?;
        let (entry, seen) = (self.entry(head, role, edit)?, Some(Moment::now(&self.environment)));
        let (id, name, bytes) = (entry.id, Object::Edit(entry.number).name(), entry.seal::<S>()?);
        *self.own.lock() = Some(id);
        let next = Head { seen, ..head.followed_by(entry, edit)? };
        let unknown = |cause| self.unknown(&name, cause);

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
    async fn create(&self, name: &str, bytes: Bytes, durability: Durability) -> Result<bool> {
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

    fn missing(&self, name: &str) -> Error {
        error!(Corrupt, "{} is missing", self.location.path(name))
    }

    fn unknown(&self, name: &str, cause: Error) -> Error {
        error!(CommitUnknown, "cannot tell whether {} was committed: {cause}", self.location.path(name))
    }

    fn may_be_overtaken(&self, seen: Option<Moment>) -> bool {
        seen.is_none_or(|seen| seen.age(&self.environment) >= RETENTION / 2)
    }

    fn install(&self, found: Head<S>) {
        let mut head = self.head.write();
        if found.number > head.number {
            *head = found;
        } else if found.number == head.number {
            head.seen = found.seen;
        }
    }
}
