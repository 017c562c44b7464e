//! Commits the parts of an insert, with whatever it replaces.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::alter::{HeldParts, converted};
use super::delivery::conclude_in;
use super::manifest::{Change, Delivery, Manifest};
use super::part::PartData;
use super::table::cancelled;
use super::write::Write;
use crate::engine::insert::{Mark, Receipt, Removal, Replace, RetryKey, RetryKeys, Staged};
use crate::error::{ErrorKind, Result, bail, error};
use crate::storage::UniqueId;

/// They come to about half a minute.
const PAUSES: u32 = 75;
const FIRST_PAUSE: Duration = Duration::from_millis(10);

/// An insert whose parts are written, and in no table yet.
pub(crate) struct StagedParts {
    pub write: Arc<Write>,
    pub parts: Vec<Arc<PartData>>,
    pub rows: u64,
    pub mark: Option<Mark>,
    pub identity: Option<String>,
    pub joined: RetryKeys,
    pub replaces: Option<Replace>,
}

/// The edit for some parts, and what it would do. The flag says whether it adds them all.
type Decided = (Option<Vec<Change>>, Receipt, bool);

impl Manifest {
    /// Whether an insert with `key` would be a retry.
    pub fn has_key(&self, key: &RetryKey) -> bool {
        match key {
            RetryKey::Mark { writer, sequence } => self.writers.get(writer) >= Some(sequence),
            RetryKey::Token(identity) => self.has_identity(identity),
        }
    }
}

impl StagedParts {
    /// `removed` is what [`HeldParts::remove`] gave.
    fn decide(
        &self,
        write: &Write,
        parts: &[Arc<PartData>],
        removed: Option<&(Vec<Change>, bool)>,
        targets: &[UniqueId],
        state: &Manifest,
    ) -> Result<Decided> {
        // Rows cannot be replaced in some of the partitions only.
        let is_seen = |part: &Arc<PartData>| match (&self.identity, &self.replaces) {
            (None, _) => false,
            (Some(identity), None) => state.has_seen(identity, &part.partition.id),
            (Some(identity), Some(_)) => state.has_identity(identity),
        };
        let (seen, parts): (Vec<_>, Vec<_>) = parts.iter().cloned().partition(is_seen);
        if self.mark.as_ref().is_some_and(|mark| state.writers.get(&mark.writer) >= Some(&mark.sequence))
            || (parts.is_empty() && !seen.is_empty())
        {
            return Ok((None, Receipt::of_duplicate(), false));
        }
        if self.joined.earliest().any(|key| state.has_key(&key)) {
            bail!(Aborted, "another writer has delivered some of the same inserts");
        }
        let partitions: Vec<_> = parts.iter().map(|part| Arc::clone(&part.partition.id)).collect();
        let (mut changes, removes) = match &self.replaces {
            Some(Replace::All) => (vec![Change::Truncate], !state.parts.is_empty()),
            Some(Replace::Partitions) => {
                // By what was written, since the engine's rule may have left nothing of it.
                let written: BTreeSet<_> = self.parts.iter().map(|part| &part.partition.id).collect();
                let old = state.parts.iter().filter(|part| written.contains(&part.name.partition_id));
                let old: Vec<_> = old.map(|part| part.name.clone()).collect();
                (Vec::from_iter((!old.is_empty()).then_some(Change::Remove(old))), false)
            }
            _ => removed.cloned().unwrap_or_default(),
        };
        if self.rows == 0 && self.mark.is_none() && self.joined.is_empty() && !removes {
            return Ok((None, Receipt::default(), false));
        }
        let window = write.schema().settings.non_replicated_deduplication_window;
        let remember = |(identity, own): (&String, &Option<BTreeSet<Arc<str>>>)| {
            let is_own = |id: &&Arc<str>| own.as_ref().is_none_or(|own| own.contains(*id));
            let partitions = partitions.iter().map(|id| Some(id).filter(is_own).cloned().unwrap_or_default());
            Change::Remember { identity: identity.clone(), partitions: partitions.collect(), window }
        };
        let identities = self.identity.iter().map(|identity| (identity, &None)).chain(&self.joined.tokens);
        changes.extend(identities.filter(|_| window > 0).map(remember));
        let rows = self.rows - seen.iter().map(|part| part.rows).sum::<u64>();
        let receipt = Receipt { parts: parts.len() as u64, ..Receipt::of_rows(rows) };
        changes.extend(parts.into_iter().map(Change::Insert));
        changes.extend(self.mark.clone().map(Change::from));
        changes.extend(self.joined.marks.iter().map(|(writer, sequences)| Change::Mark {
            writer: writer.clone(),
            sequence: *sequences.end(),
            lifetime: None,
        }));
        changes.extend(
            (!targets.is_empty() && seen.is_empty())
                .then(|| Change::Deliver(Delivery::Send { insert: write.id, targets: targets.to_vec() })),
        );
        Ok((Some(changes), receipt, seen.is_empty()))
    }

    /// The same insert, if it replaces nothing.
    pub(super) fn only_adding(&self) -> Self {
        Self {
            write: Arc::clone(&self.write),
            parts: self.parts.clone(),
            mark: self.mark.clone(),
            identity: self.identity.clone(),
            joined: self.joined.clone(),
            replaces: None,
            ..*self
        }
    }

    /// The changes that add it to `state`. `None` if there are none, or it is refused.
    pub(super) fn addition(&self, state: &Manifest) -> Option<(Vec<Change>, Receipt)> {
        self.write.table.check(state).and_then(|()| self.write.check(state)).ok()?;
        let (changes, receipt, is_whole) = self.decide(&self.write, &self.parts, None, &[], state).ok()?;
        Some((changes.filter(|_| is_whole && !state.has_lease(self.write.id))?, receipt))
    }

    /// Commits what `edit` makes of the parts. If an `ALTER` has come first, they are converted.
    ///
    /// If one is turning inserts away it pauses, unless it has `company`: that `ALTER` may be waiting for the other tables.
    async fn commit_parts(
        &self,
        has_company: bool,
        edit: &(impl Fn(&Write, &[Arc<PartData>], &Manifest) -> Result<Option<Vec<Change>>> + Sync),
    ) -> Result<bool> {
        let (mut write, mut parts) = (Write::clone(&self.write), self.parts.clone());
        let mut pauses = (1..=if has_company { 0 } else { PAUSES }).map(|count| FIRST_PAUSE * count);
        loop {
            match write.commit(|state| edit(&write, &parts, state)).await {
                Err(error) if error.kind() == ErrorKind::Aborted && write.table.is_overtaken() => {
                    (write, parts) = write.leased(Box::pin(converted(&write, &parts))).await?;
                }
                Err(error)
                    if error.kind() == ErrorKind::Aborted
                        && write.table.log.state().is_held_by_other(write.id, write.table.log.now())
                        && let Some(pause) = pauses.next() =>
                {
                    tokio::time::sleep(pause).await
                }
                outcome => return outcome,
            }
        }
    }

    /// As [`Self::commit_parts`], with the changes that take out the rows of `removal`. Its condition is bound to one
    /// definition, so here an `ALTER` is an error.
    async fn commit_removing(
        &self,
        removal: &Removal,
        edit: &(impl Fn(&(Vec<Change>, bool), &Manifest) -> Result<Option<Vec<Change>>> + Sync),
    ) -> Result<bool> {
        let given = removal.hold.as_ref().map(HeldParts::of).transpose()?;
        loop {
            let own;
            let held = match given {
                Some(held) => held,
                None => {
                    own = self.write.leased(Box::pin(HeldParts::take(&self.write.table))).await?;
                    &own
                }
            };
            let commit = async {
                let removed = self.write.leased(Box::pin(held.remove(removal))).await?;
                self.write
                    .commit_for(Some(&held.snapshot), |state| {
                        held.check(state).and_then(|()| edit(&removed, state))
                    })
                    .await
            };
            let outcome = commit.await;
            let is_lost = given.is_none() && held.check(&self.write.table.log.state()).is_err();
            match held.end(outcome).await {
                Err(error) if error.kind() == ErrorKind::Aborted && is_lost => {}
                outcome => return outcome,
            }
        }
    }

    fn owe_merges(&self) {
        self.write.table.has_inserted.store(true, Ordering::Relaxed);
        self.write.table.merges.wake();
    }
}

impl Staged for StagedParts {
    fn id(&self) -> UniqueId {
        self.write.id
    }

    fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    fn table_id(&self) -> Result<UniqueId> {
        self.write
            .table
            .id
            .ok_or_else(|| error!(Invalid, "a materialized view joins only the tables of a database"))
    }

    fn discard(&self) -> BoxFuture<'_, ()> {
        Box::pin(async move { _ = self.write.end(Err(cancelled())).await })
    }

    fn commit<'a>(&'a self, targets: &'a [UniqueId]) -> BoxFuture<'a, Result<(Receipt, bool)>> {
        Box::pin(async move {
            let is_plain =
                self.replaces.is_none() && targets.is_empty() && self.write.table.unique_key.is_none();
            if is_plain && let Some(outcome) = self.commit_in_company().await {
                self.write.end(outcome.clone().map(|_| true)).await?;
                self.owe_merges();
                return Ok((outcome?, true));
            }
            let decided = Mutex::new((Receipt::default(), false));
            let edit = |write: &Write, parts: &[Arc<PartData>], removed: Option<&_>, state: &Manifest| {
                let (changes, receipt, is_whole) = self.decide(write, parts, removed, targets, state)?;
                // If the log has moved on since `state`, this edit loses its race and is decided again.
                let version = Some(write.table.log.version() + u64::from(changes.is_some()));
                *decided.lock() = (Receipt { version, ..receipt }, is_whole);
                Ok(changes)
            };
            let outcome = match &self.replaces {
                Some(Replace::Rows(removal)) => {
                    self.commit_removing(removal, &|removed, state| {
                        edit(&self.write, &self.parts, Some(removed), state)
                    })
                    .await
                }
                _ => {
                    self.commit_parts(!targets.is_empty(), &|write, parts, state| {
                        edit(write, parts, None, state)
                    })
                    .await
                }
            };
            if self.write.end(outcome).await? {
                self.owe_merges();
            }
            Ok(decided.into_inner())
        })
    }

    fn follow<'a>(&'a self, source: &'a dyn Staged) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (insert, source) = (source.id(), source.table_id()?);
            let expect = |write: &Write, parts: &[Arc<PartData>], _: &Manifest| {
                Ok(Some(vec![Change::Deliver(Delivery::Expect {
                    write: write.id,
                    source,
                    insert,
                    parts: parts.to_vec(),
                })]))
            };
            self.write.end(self.commit_parts(true, &expect).await).await.map(drop)
        })
    }

    fn conclude(&self, is_sent: bool) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            conclude_in(&self.write.table, self.write.id, is_sent, self.write.durability())
                .await
                .map(|()| self.owe_merges())
        })
    }
}

impl From<Mark> for Change {
    fn from(Mark { writer, sequence, lifetime }: Mark) -> Self {
        Self::Mark { writer, sequence, lifetime: lifetime.map(|lifetime| lifetime.as_secs()) }
    }
}
