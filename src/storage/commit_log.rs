//! A state that changes by a numbered log of edits, shared by processes with no coordinator.
//!
//! Edit `n` is committed by creating the object `n.edit`, which only one writer can do. Old edits
//! are deleted once a checkpoint covers them, which would let a stalled writer create one of their
//! names again. So an edit outlives its commit by [`RETENTION`], a `n.boundary` object goes up
//! before edits up to `n` are deleted, and whoever has not seen the end of the log for half that
//! time looks for a boundary before it trusts what it saw.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use object_store::PutMode;
use parking_lot::{Mutex, RwLock};
use rpds::QueueSync;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Durability, Location, Millis, UniqueId, envelope};
use crate::environment::Environment;
use crate::error::{Error, ErrorKind, Result, bail, error};

const RETENTION: Duration = Duration::from_secs(3600);
const MIN_EDITS_PER_CHECKPOINT: u64 = 64;
/// How far an overtaken writer can fall behind and still learn its outcome.
const REMEMBERED_EDITS: usize = 256;
const ATTEMPTS: u32 = 4;
const READS_AT_ONCE: u64 = 64;
/// Names the oldest checkpoint that is kept, for those who cannot list the log.
const START: &str = "start";

/// Where and when an edit joined the log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit {
    pub number: u64,
    pub time: Millis,
}

/// Each commit clones the state, so its collections should be persistent ones.
pub(crate) trait State: Clone + Default + Serialize + DeserializeOwned + Send + Sync {
    type Edit: Serialize + DeserializeOwned + Send + Sync;
    const KIND: &str;

    fn apply(&mut self, edit: &Self::Edit, commit: Commit) -> Result<()>;

    /// Roughly the entries in a checkpoint. A quarter as many edits pass between two checkpoints, which
    /// keeps the average cost of a commit constant, and is reached even while each edit adds an entry.
    fn size(&self) -> usize;
}

#[derive(Serialize, Deserialize)]
struct Entry<E> {
    number: u64,
    id: UniqueId,
    /// The id of the edit before it, so that a gap cannot be filled by another history.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    after: Option<UniqueId>,
    time: Millis,
    edit: E,
}

/// The state after edit `number`. A checkpoint stores one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Head<S> {
    number: u64,
    /// The number of the latest edit at which a checkpoint was due.
    checkpoint: u64,
    recent: QueueSync<UniqueId>,
    /// The newest of them, which a queue cannot show without a walk.
    #[serde(skip)]
    last: Option<UniqueId>,
    state: Arc<S>,
    /// A time at which edit `number + 1` did not exist.
    #[serde(skip)]
    seen: Millis,
}

impl<S: State> Head<S> {
    fn followed_by(&self, entry: &Entry<impl Borrow<S::Edit>>) -> Result<Self> {
        if entry.number != self.number + 1 {
            bail!(Corrupt, "it holds edit {}", entry.number);
        }
        if entry.after.is_some() && entry.after != self.id_of(self.number) {
            bail!(Corrupt, "it follows another edit than {}", Object::Edit(self.number).name());
        }
        let mut next = self.clone();
        next.number = entry.number;
        Arc::make_mut(&mut next.state)
            .apply(entry.edit.borrow(), Commit { number: entry.number, time: entry.time })?;
        next.recent.enqueue_mut(entry.id);
        next.last = Some(entry.id);
        if next.recent.len() > REMEMBERED_EDITS {
            next.recent.dequeue_mut();
        }
        if next.number - next.checkpoint >= MIN_EDITS_PER_CHECKPOINT.max(next.state.size() as u64 / 4) {
            next.checkpoint = next.number;
        }
        Ok(next)
    }

    fn id_of(&self, number: u64) -> Option<UniqueId> {
        let later_edits = self.number.checked_sub(number)? as usize;
        if later_edits == 0 {
            return self.last;
        }
        self.recent.iter().nth(self.recent.len().checked_sub(later_edits + 1)?).copied()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Object {
    Edit(u64),
    Checkpoint(u64, Millis),
    Boundary(u64),
    /// What a crash left of an unfinished put.
    Leftover(u64),
}

impl Object {
    fn name(self) -> String {
        match self {
            Self::Edit(number) => format!("{number:020}.edit"),
            Self::Checkpoint(number, written) => format!("{number:020}.{}.checkpoint", written.0),
            Self::Boundary(number) => format!("{number:020}.boundary"),
            Self::Leftover(number) => format!("{number:020}.tmp"),
        }
    }

    fn parse(name: &str) -> Option<Self> {
        let (number, rest) = name.split_once('.')?;
        let number = number.parse().ok()?;
        match rest {
            "edit" => Some(Self::Edit(number)),
            "boundary" => Some(Self::Boundary(number)),
            _ if rest.ends_with("tmp") => Some(Self::Leftover(number)),
            _ => Some(Self::Checkpoint(number, Millis(rest.strip_suffix(".checkpoint")?.parse().ok()?))),
        }
    }

    /// The edit whose commit this object proves.
    fn proves(self) -> u64 {
        match self {
            Self::Edit(number) | Self::Checkpoint(number, _) | Self::Boundary(number) => number,
            Self::Leftover(_) => 0,
        }
    }

    fn is_behind(self, boundary: u64) -> bool {
        match self {
            Self::Edit(number) | Self::Leftover(number) => number <= boundary,
            Self::Checkpoint(number, _) | Self::Boundary(number) => number < boundary,
        }
    }
}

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
}

impl<S: State> CommitLog<S> {
    /// An empty location holds the default state.
    pub async fn open(location: Location, environment: Environment) -> Result<Self> {
        let log = Self {
            location,
            environment,
            head: RwLock::default(),
            door: Default::default(),
            own: Mutex::default(),
            last_foreign: Mutex::default(),
        };
        log.install(log.load().await?);
        Ok(log)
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

    /// Reads the stored log afresh, as the next process to open it will.
    pub async fn check(&self) -> Result<()> {
        let known = self.head.read().number;
        match self.load().await?.number {
            stored if stored < known => Err(self.missing(&Object::Edit(stored + 1).name())),
            _ => Ok(()),
        }
    }

    /// Whether another writer has been at work lately.
    pub fn is_shared(&self) -> bool {
        self.last_foreign.lock().is_some_and(|seen| self.environment.now().since(seen) < RETENTION)
    }

    /// A state that holds every edit committed more than `max_age` ago.
    pub async fn state_within(&self, max_age: Duration) -> Result<Arc<S>> {
        let seen = self.head.read().seen;
        // A clock that stepped back must not hide other writers until it catches up.
        if !(seen..seen + max_age).contains(&self.environment.now()) {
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
        let _door = self.door.lock().await;
        let mut refreshed = false;
        loop {
            let head = self.head.read().clone();
            if refreshed || !self.may_be_overtaken(&head) {
                match decide(&head.state) {
                    Ok(Some(edit)) if self.append(&head, &edit, durability).await? => return Ok(true),
                    Ok(Some(_)) => {}
                    declined if refreshed => return declined.map(|_| false),
                    _ => {}
                }
            }
            self.refresh().await?;
            refreshed = true;
        }
    }

    /// Deletes the edits and checkpoints that a checkpoint older than [`RETENTION`] covers.
    pub async fn trim(&self) -> Result<()> {
        let (objects, now) = (self.list().await?, self.environment.now());
        let aged = objects.iter().filter_map(|(_, object)| match object {
            Object::Checkpoint(number, written) if now.since(*written) >= RETENTION => Some(*object),
            _ => None,
        });
        let Some(start) = aged.max() else { return Ok(()) };
        let boundary = start.proves();
        let (name, bytes) = (Object::Boundary(boundary).name(), envelope::seal("boundary", &boundary)?);
        if !objects.iter().any(|(found, _)| *found == name) {
            self.location.put(&name, bytes, PutMode::Overwrite, Durability::Synced).await?;
        }
        self.location
            .put(START, envelope::seal(START, &start.name())?, PutMode::Overwrite, Durability::Synced)
            .await?;
        let behind = objects.into_iter().filter(|(_, object)| object.is_behind(boundary));
        self.location.delete(behind.map(|(name, _)| name).collect::<Vec<_>>()).await
    }

    /// Whether `edit` won the number after `head`.
    async fn append(&self, head: &Head<S>, edit: &S::Edit, durability: Durability) -> Result<bool> {
        let (id, time) = (self.environment.unique_id(), self.environment.now());
        self.location.check_writable()?;
        *self.own.lock() = Some(id);
        let entry = Entry { number: head.number + 1, id, after: head.id_of(head.number), time, edit };
        let next = Head { seen: time, ..head.followed_by(&entry)? };
        let name = Object::Edit(entry.number).name();
        let bytes = envelope::seal(&format!("{}-edit", S::KIND), &entry)?;
        let unknown = |cause| self.unknown(&name, cause);

        let created = self.create(&name, bytes.clone(), durability).await?;
        if created && entry.number == 1 && self.location.disk.is_remote {
            self.check_exclusive(&name, bytes).await?;
        }
        if self.may_be_overtaken(head) && self.boundary().await.map_err(unknown)? >= entry.number {
            let latest = self.load().await.map_err(unknown)?;
            let winner = latest.id_of(entry.number);
            self.install(latest);
            return Ok(
                id == winner.ok_or_else(|| unknown(error!(Aborted, "this writer stalled for too long")))?
            );
        }
        if created {
            self.install(next.clone());
            if next.checkpoint == next.number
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

    /// Some stores take a conditional put for a plain one, and two writers would then overwrite each other's edits.
    async fn check_exclusive(&self, name: &str, bytes: Bytes) -> Result<()> {
        if self.location.put(name, bytes, PutMode::Create, Durability::Synced).await.is_ok() {
            self.location.delete(vec![name.into()]).await?;
            bail!(
                Unsupported,
                "the store of '{}' ignores conditional puts, so it cannot keep a log",
                self.location.address()
            );
        }
        Ok(())
    }

    fn missing(&self, name: &str) -> Error {
        error!(Corrupt, "{} is missing", self.location.path(name))
    }

    fn unknown(&self, name: &str, cause: Error) -> Error {
        error!(CommitUnknown, "cannot tell whether {} was committed: {cause}", self.location.path(name))
    }

    async fn checkpoint(&self, head: &Head<S>) -> Result<()> {
        let name = Object::Checkpoint(head.number, self.environment.now()).name();
        let bytes = envelope::seal(&format!("{}-checkpoint", S::KIND), head)?;
        self.location.put(&name, bytes, PutMode::Overwrite, Durability::Synced).await
    }

    fn may_be_overtaken(&self, head: &Head<S>) -> bool {
        self.environment.now().since(head.seen) >= RETENTION / 2
    }

    fn install(&self, found: Head<S>) {
        let mut head = self.head.write();
        if found.number > head.number {
            *head = found;
        } else if found.number == head.number {
            head.seen = found.seen;
        }
    }

    async fn refresh(&self) -> Result<()> {
        let head = self.head.read().clone();
        let mut latest = self.replay(head.clone(), 0).await;
        if self.may_be_overtaken(&head) && self.boundary().await? > head.number {
            latest = self.load().await;
        }
        let latest = latest?;
        if latest.number > head.number && latest.id_of(latest.number) != *self.own.lock() {
            *self.last_foreign.lock() = Some(latest.seen);
        }
        self.install(latest);
        Ok(())
    }

    /// Follows the log from `head` to the first number that is free. Edits up to `expected` are known to exist.
    async fn replay(&self, mut head: Head<S>, expected: u64) -> Result<Head<S>> {
        let (start, mut gap) = (head.number, None);
        loop {
            // The further behind it turns out to be, the more it asks for at once. A second name shows a gap.
            let count =
                (expected + 1).saturating_sub(head.number).max(head.number - start).clamp(2, READS_AT_ONCE);
            let names: Vec<_> = (1..=count).map(|ahead| Object::Edit(head.number + ahead).name()).collect();
            let asked = self.environment.now();
            let found = try_join_all(names.iter().map(|name| self.location.get(name))).await?;
            let end = found.iter().rposition(Option::is_some).unwrap_or(0);
            for (at, (name, bytes)) in names.iter().zip(found).enumerate() {
                let bytes = match bytes {
                    Some(bytes) => bytes,
                    // Whoever has listed the log looks for gaps itself.
                    None if at >= end || expected > 0 => return Ok(Head { seen: asked, ..head }),
                    // Both may have been committed between the two reads, so it asks again.
                    None if gap.replace(head.number) != Some(head.number) => break,
                    None => return Err(self.missing(name)),
                };
                let entry = envelope::open::<Entry<S::Edit>>(&format!("{}-edit", S::KIND), &bytes);
                head = entry
                    .and_then(|entry| head.followed_by(&entry))
                    .map_err(|e| e.at(self.location.path(name)))?;
            }
        }
    }

    /// Reads the latest checkpoint and the edits after it.
    async fn load(&self) -> Result<Head<S>> {
        let (mut missing, mut has_stalled) = (String::new(), false);
        // What was listed can be trimmed before it is read. A real gap is there every time.
        for _ in 0..ATTEMPTS {
            let listed = Head { seen: self.environment.now(), ..Head::default() };
            let objects: Vec<Object> = self.list().await?.into_iter().map(|(_, object)| object).collect();
            let mut head = Head::default();
            if let Some(checkpoint) = objects.iter().filter(|o| matches!(o, Object::Checkpoint(..))).max() {
                missing = checkpoint.name();
                let Some(bytes) = self.location.get(&missing).await? else { continue };
                let kind = format!("{}-checkpoint", S::KIND);
                head = envelope::open(&kind, &bytes).map_err(|e| e.at(self.location.path(&missing)))?;
                head.last = head.recent.iter().last().copied();
            }
            head = self.replay(head, objects.iter().map(|object| object.proves()).max().unwrap_or(0)).await?;
            let reached_end = objects.iter().all(|object| object.proves() <= head.number);
            has_stalled = self.may_be_overtaken(&listed);
            if reached_end && !has_stalled {
                return Ok(head);
            }
            let boundary = objects.iter().filter(|object| matches!(object, Object::Boundary(_))).max();
            missing = match boundary.filter(|boundary| boundary.proves() > head.number) {
                Some(boundary) => format!("{:020}.*.checkpoint", boundary.proves()),
                None => Object::Edit(head.number + 1).name(),
            };
        }
        if has_stalled {
            bail!(Aborted, "reading the log {} stalled for too long", self.location);
        }
        Err(self.missing(&missing))
    }

    async fn boundary(&self) -> Result<u64> {
        let boundaries = self.list().await?.into_iter().filter(|(_, o)| matches!(o, Object::Boundary(_)));
        Ok(boundaries.map(|(_, boundary)| boundary.proves()).max().unwrap_or(0))
    }

    async fn list(&self) -> Result<Vec<(String, Object)>> {
        let names = match self.location.list().await {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                let start =
                    self.location.get(START).await?.map(|bytes| envelope::open::<String>(START, &bytes));
                let start = start.transpose().map_err(|error| error.at(self.location.path(START)))?;
                let boundary = start
                    .as_deref()
                    .and_then(Object::parse)
                    .map(|start| Object::Boundary(start.proves()).name());
                start.into_iter().chain(boundary).collect()
            }
            listed => listed?.0,
        };
        Ok(names.into_iter().filter_map(|name| Object::parse(&name).map(|object| (name, object))).collect())
    }
}
