//! Writes checkpoints, and deletes what they cover.

use futures::future::BoxFuture;
use object_store::PutMode;

use super::head::Head;
use super::log::{CommitLog, RETENTION, is_damage};
use super::object::{Object, RECENT, START};
use super::state::State;
use crate::error::Result;
use crate::storage::durability::Durability;
use crate::storage::{Millis, envelope};

/// A bucket lists this many objects in one request.
const LONG_LOG_EDITS: u64 = 1000;

impl<S: State> CommitLog<S> {
    pub(super) async fn checkpoint(&self, head: &Head<S>) -> Result<Object> {
        let object = Object::Checkpoint(head.number, self.now());
        self.put_checkpoint(object, head).await?;
        if head.number >= LONG_LOG_EDITS {
            let hint = envelope::seal(RECENT, &head.number)?;
            self.location.put(RECENT, hint, PutMode::Overwrite, Durability::Unsynced).await?;
        }
        Ok(object)
    }

    pub(super) async fn put_checkpoint(&self, object: Object, head: &Head<S>) -> Result<()> {
        let bytes = head.stored(self.now()).seal()?;
        self.location.put(&object.name(), bytes, PutMode::Overwrite, Durability::Synced).await
    }

    /// Deletes the edits that are older than both [`RETENTION`] and the state's own, as far as a checkpoint covers them, and writes one for the rest.
    pub fn trim(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let now = self.deletion_time().await?;
            self.refresh().await?;
            let head = self.head.read().clone();
            let (retention, mut objects) = (RETENTION.max(head.state.retention()), vec![]);
            for found in self.location.objects().await? {
                let Some(object) = found.location.filename().and_then(Object::parse) else { continue };
                let own_word = match object {
                    Object::Checkpoint(_, written) => Some(written),
                    Object::Edit(number) => {
                        head.entry.as_ref().filter(|last| last.number == number).map(|last| last.time)
                    }
                    _ => None,
                };
                let written = Millis::of_object(&found).filter(|_| !self.has_own_time()).or(own_word);
                objects.push((object, written.is_some_and(|written| now.since(written) >= retention)));
            }
            objects.sort();
            let latest = self.checkpoint(&head).await?;
            if objects.contains(&(Object::Edit(head.number), true)) {
                self.trim_to(latest, &head).await?;
                // The next edit need not copy one that is gone, and whose values may be due to go.
                self.head.write().entry.take_if(|last| last.number == head.number);
                return Ok(());
            }
            for (start, _) in
                objects.into_iter().rev().filter(|(object, is_aged)| *is_aged && object.is_checkpoint())
            {
                match self.read_checkpoint(start).await {
                    Err(error) if is_damage(&error) => {}
                    head => return self.trim_to(start, &head?).await,
                }
            }
            Ok(())
        })
    }

    async fn trim_to(&self, start: Object, head: &Head<S>) -> Result<()> {
        let objects = self.list().await?;
        if objects.iter().any(|(_, object)| matches!(object, Object::Boundary(later) if *later > head.number))
        {
            return Ok(());
        }
        // Nothing else will have this state.
        if objects
            .iter()
            .filter(|(_, object)| object.is_checkpoint() && object.proves() == head.number)
            .count()
            < 2
        {
            self.put_checkpoint(start.twin(), head).await?;
        }
        let (name, bytes) = (Object::Boundary(head.number).name(), envelope::seal("boundary", &head.number)?);
        if !objects.iter().any(|(found, _)| *found == name) {
            self.location.put(&name, bytes, PutMode::Overwrite, Durability::Synced).await?;
        }
        self.location
            .put(START, envelope::seal(START, &start.name())?, PutMode::Overwrite, Durability::Synced)
            .await?;
        let behind = objects.into_iter().filter(|(_, object)| object.is_behind(head.number));
        self.location.delete(behind.map(|(name, _)| name).collect::<Vec<_>>()).await
    }
}
