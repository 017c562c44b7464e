//! Goes through a log's past, an edit at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;

use super::head::Head;
use super::log::{CommitLog, is_damage};
use super::object::Object;
use super::read::READS_AT_ONCE;
use super::state::{Commit, State};
use super::stored::Entry;
use crate::error::Result;

/// One edit, and what it did.
pub(crate) struct Step<S: State> {
    pub commit: Commit,
    pub edit: S::Edit,
    pub before: Arc<S>,
    pub after: Arc<S>,
}

pub(crate) struct Replay<S> {
    log: Arc<CommitLog<S>>,
    head: Head<S>,
    /// The edits that come next.
    fetched: VecDeque<Option<Bytes>>,
}

impl<S: State> CommitLog<S> {
    /// Starts at the latest state at hand whose edit `is_early`, or else at the earliest that is left.
    pub async fn replay_from(
        self: &Arc<Self>,
        is_early: &(dyn Fn(Commit) -> bool + Sync),
    ) -> Result<Replay<S>> {
        let at = |head| Replay { log: Arc::clone(self), head, fetched: VecDeque::new() };
        let latest = self.head.read().clone();
        if latest.time.is_some_and(|time| is_early(Commit { number: latest.number, time })) {
            return Ok(at(latest));
        }
        // An edit is no later than its checkpoint.
        let objects = self.list().await?;
        let early = objects.iter().rev().filter_map(|(_, object)| match *object {
            Object::Checkpoint(number, time)
                if number <= latest.number && is_early(Commit { number, time }) =>
            {
                Some(*object)
            }
            _ => None,
        });
        if let Some(head) = self.first_whole(early.collect()).await? {
            return Ok(at(head));
        }
        let boundaries = objects.iter().filter(|(_, object)| matches!(object, Object::Boundary(_)));
        Ok(at(match boundaries.map(|(_, boundary)| boundary.proves()).max() {
            Some(boundary) => self.first_from(boundary).await?,
            None => Head::default(),
        }))
    }

    async fn first_whole(&self, checkpoints: Vec<Object>) -> Result<Option<Head<S>>> {
        for checkpoint in checkpoints {
            match self.read_checkpoint(checkpoint).await {
                Err(error) if is_damage(&error) => {}
                head => {
                    let (head, Object::Checkpoint(_, written)) = (head?, checkpoint) else { continue };
                    return Ok(Some(Head { time: head.time.or(Some(written)), ..head }));
                }
            }
        }
        Ok(None)
    }

    /// The earliest state at hand that is no earlier than edit `number`, which this process has seen.
    async fn first_from(&self, number: u64) -> Result<Head<S>> {
        let latest = self.head.read().clone();
        let objects = self.list().await?.into_iter().map(|(_, object)| object);
        let later = objects
            .filter(|object| object.is_checkpoint() && (number..=latest.number).contains(&object.proves()));
        Ok(self.first_whole(later.collect()).await?.unwrap_or(latest))
    }

    /// Waits until there is an edit after `number`. It looks for those of other processes at each `interval`.
    pub async fn wait_beyond(&self, number: u64, interval: Duration) -> Result<()> {
        let mut max_age = interval;
        loop {
            let has_grown = self.has_grown.notified();
            if self.version() <= number {
                self.state_within(max_age).await?;
            }
            if self.version() > number {
                return Ok(());
            }
            max_age = tokio::time::timeout(interval, has_grown).await.map_or(Duration::ZERO, |()| interval);
        }
    }
}

impl<S: State> Replay<S> {
    /// The edit that it has come to.
    pub fn commit(&self) -> Commit {
        Commit { number: self.head.number, time: self.head.time.unwrap_or_default() }
    }

    pub fn state(&self) -> &Arc<S> {
        &self.head.state
    }

    /// Takes the next edit, which must exist. It will be asked for none after `last`.
    ///
    /// `None` if that edit has been trimmed or lost. It has then moved on to the next state that can be had.
    pub async fn next(&mut self, last: u64) -> Result<Option<Step<S>>> {
        let number = self.head.number + 1;
        if self.fetched.is_empty() {
            let numbers = number..=last.clamp(number, number + READS_AT_ONCE - 1);
            let names: Vec<_> = numbers.map(|number| Object::Edit(number).name()).collect();
            self.fetched = try_join_all(names.iter().map(|name| self.log.location.get(name))).await?.into();
        }
        let entry = match self.fetched.pop_front().flatten().and_then(|bytes| Entry::open::<S>(&bytes).ok()) {
            None => self.log.copy_of(number).await?,
            whole => whole,
        };
        let follow = |entry: Entry| {
            let (edit, commit) = (entry.edit::<S>().ok()?, Commit { number, time: entry.time });
            Some((self.head.followed_by(entry, &edit).ok()?, edit, commit))
        };
        let Some((head, edit, commit)) = entry.and_then(follow) else {
            (self.head, self.fetched) = (self.log.first_from(number).await?, VecDeque::new());
            return Ok(None);
        };
        let before = std::mem::replace(&mut self.head, head).state;
        Ok(Some(Step { commit, edit, before, after: Arc::clone(&self.head.state) }))
    }
}
