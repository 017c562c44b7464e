//! Reads a log: from a checkpoint when it is opened, and from where it was when it is refreshed.

use std::pin::{Pin, pin};
use std::sync::Arc;

use futures::future::{BoxFuture, Either, maybe_done, select, try_join_all};

use super::head::Head;
use super::log::{ATTEMPTS, CommitLog, is_damage};
use super::moment::Moment;
use super::object::{Object, RECENT, START};
use super::state::State;
use super::stored::{Checkpoint, Entry};
use crate::error::{Error, ErrorKind, Result, bail};
use crate::storage::envelope;

pub(super) const READS_AT_ONCE: u64 = 64;

/// The faults that a read has got round.
pub(super) type Damage = Vec<Error>;

impl<S: State> CommitLog<S> {
    pub(super) fn refresh(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let (head, mut damage) = (self.head.read().clone(), vec![]);
            let mut latest = None;
            if head.seen.is_some() {
                // A checkpoint may lie beyond the damage, as after a repair.
                latest = Some(self.replay(head.clone(), 0, &mut damage).await)
                    .filter(|read| !read.as_ref().is_err_and(is_damage));
                if self.may_be_overtaken(head.seen) && self.boundary().await? > head.number {
                    latest = None;
                }
            }
            let (latest, damage) = match latest {
                Some(latest) => (latest?, damage),
                None => self.load_recent().await.map_err(Self::advised)?,
            };
            if let Some(error) = damage.into_iter().next() {
                tracing::warn!("the log is whole without one of its objects: {}", Self::advised(error));
            }
            if head.seen.is_some() && latest.number > head.number && latest.last != *self.own.lock() {
                *self.last_foreign.lock() = Some(self.machine.now());
            }
            self.install(latest);
            Ok(())
        })
    }

    pub(super) fn advised(error: Error) -> Error {
        if is_damage(&error) { error.advising(format_args!("run {}", S::REPAIR)) } else { error }
    }

    /// Follows the log from `head` to the first number that is free. Edits up to `expected` are known to exist.
    async fn replay(&self, mut head: Head<S>, expected: u64, damage: &mut Damage) -> Result<Head<S>> {
        let (start, mut gap) = (head.number, None);
        loop {
            // The further behind it turns out to be, the more it asks for at once. A second name shows a gap.
            let count =
                (expected + 1).saturating_sub(head.number).max(head.number - start).clamp(2, READS_AT_ONCE);
            let names: Vec<_> = (1..=count).map(|ahead| Object::Edit(head.number + ahead).name()).collect();
            let asked = Moment::now(&self.machine);
            let found = try_join_all(names.iter().map(|name| self.location.get(name))).await?;
            let end = found.iter().rposition(Option::is_some).unwrap_or(0);
            for (at, (name, bytes)) in names.iter().zip(found).enumerate() {
                let in_object = |error: Error| error.at(self.location.path(name));
                let entry = match bytes {
                    Some(bytes) => Entry::open::<S>(&bytes).map_err(in_object),
                    None if head.number < expected => Err(self.missing(name)),
                    None if at >= end || expected > 0 => return Ok(Head { seen: Some(asked), ..head }),
                    // Both may have been committed between the two reads, so it asks again.
                    None if gap.replace(head.number) != Some(head.number) => break,
                    None => Err(self.missing(name)),
                };
                let entry = match entry {
                    Err(error) if is_damage(&error) => {
                        let copy = self.copy_of(head.number + 1).await?.ok_or_else(|| error.clone())?;
                        damage.push(error);
                        copy
                    }
                    entry => entry?,
                };
                head =
                    entry.edit::<S>().and_then(|edit| head.followed_by(entry, &edit)).map_err(in_object)?;
            }
        }
    }

    /// Edit `number`, as the next one has it.
    pub(super) async fn copy_of(&self, number: u64) -> Result<Option<Entry>> {
        let next = self.location.get(&Object::Edit(number + 1).name()).await?;
        Ok(next.and_then(|bytes| Entry::open::<S>(&bytes).ok()?.previous).map(Arc::unwrap_or_clone))
    }

    pub(super) async fn read_checkpoint(&self, checkpoint: Object) -> Result<Head<S>> {
        let name = checkpoint.name();
        let bytes = self.location.get(&name).await?.ok_or_else(|| self.missing(&name))?;
        Checkpoint::open(&bytes).map(Head::from).map_err(|error| error.at(self.location.path(&name)))
    }

    /// As [`Self::load`], without listing the older edits of a long log.
    async fn load_recent(&self) -> Result<(Head<S>, Damage)> {
        let (mut whole, hint) = (maybe_done(self.load()), pin!(self.location.get(RECENT)));
        // A short log has no hint, and should not wait for a bucket to say so.
        let hint = match self.location.disk.is_remote {
            true => match select(hint, &mut whole).await {
                Either::Left((hint, _)) => hint,
                Either::Right(_) => Ok(None),
            },
            false => hint.await,
        };
        if let Some(number) = hint.ok().flatten().and_then(|bytes| envelope::open(RECENT, &bytes).ok())
            && let Some(head) = self.load_since(number).await
        {
            return Ok((head, vec![]));
        }
        (&mut whole).await;
        Pin::new(&mut whole).take_output().expect("it has been awaited")
    }

    /// `None` if anything is amiss, which only the whole log can explain.
    async fn load_since(&self, checkpoint: u64) -> Option<Head<S>> {
        let asked = Moment::now(&self.machine);
        let names = self.location.list_after(&Object::Edit(checkpoint.checked_sub(1)?).name()).await.ok()?;
        let mut objects = Vec::from_iter(names.keys().filter_map(|name| Object::parse(name)));
        objects.sort();
        objects.iter().find(|object| object.is_checkpoint())?;
        let (head, damage) = self.load_from(&objects).await.ok()?;
        (damage.is_empty() && !self.may_be_overtaken(Some(asked))).then_some(head)
    }

    /// Reads the latest checkpoint that is whole, and the edits after it.
    pub(super) fn load(&self) -> BoxFuture<'_, Result<(Head<S>, Damage)>> {
        Box::pin(async move {
            let mut listed_before = None;
            for _ in 0..ATTEMPTS {
                let asked = Moment::now(&self.machine);
                let objects: Vec<Object> = self.list().await?.into_iter().map(|(_, object)| object).collect();
                let loaded = self.load_from(&objects).await;
                // What was listed can be trimmed before it is read. Real damage is there every time.
                let is_whole =
                    loaded.as_ref().map_or_else(|error| !is_damage(error), |(_, damage)| damage.is_empty());
                let base: Vec<_> =
                    objects.into_iter().filter(|object| matches!(object, Object::Boundary(_))).collect();
                if !self.may_be_overtaken(Some(asked))
                    && (is_whole || listed_before.replace(base.clone()) == Some(base))
                {
                    return loaded;
                }
            }
            bail!(Aborted, "reading the log {} stalled for too long", self.location)
        })
    }

    async fn load_from(&self, objects: &[Object]) -> Result<(Head<S>, Damage)> {
        let (mut head, mut damage) = (Head::default(), vec![]);
        for checkpoint in objects.iter().rev().filter(|object| object.is_checkpoint()) {
            match self.read_checkpoint(*checkpoint).await {
                Err(error) if is_damage(&error) => damage.push(error),
                read => {
                    head = read?;
                    break;
                }
            }
        }
        let boundary = objects
            .iter()
            .rfind(|object| matches!(object, Object::Boundary(_)))
            .map_or(0, |last| last.proves());
        let lost = (boundary > head.number).then(|| self.missing(&format!("{boundary:020}.*.checkpoint")));
        let cause = damage.first().cloned().or(lost);
        match self
            .replay(head, objects.iter().map(|object| object.proves()).max().unwrap_or(0), &mut damage)
            .await
        {
            Err(error) if is_damage(&error) => Err(cause.unwrap_or(error)),
            head => Ok((head?, damage)),
        }
    }

    pub(super) async fn boundary(&self) -> Result<u64> {
        let boundaries = self.list().await?.into_iter().filter(|(_, o)| matches!(o, Object::Boundary(_)));
        Ok(boundaries.map(|(_, boundary)| boundary.proves()).max().unwrap_or(0))
    }

    /// In order.
    pub(super) async fn list(&self) -> Result<Vec<(String, Object)>> {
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
        let mut objects: Vec<_> =
            names.into_iter().filter_map(|name| Object::parse(&name).map(|object| (name, object))).collect();
        objects.sort_by_key(|(_, object)| *object);
        Ok(objects)
    }
}
