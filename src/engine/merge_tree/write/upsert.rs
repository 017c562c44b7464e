//! Commits to a table that has a unique key. Each edit masks the rows that it replaces, so that no reader has to.
//!
//! Finding those rows takes I/O, which deciding an edit cannot. So they are found for one state, and the edit is committed
//! only if that is still the latest.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;

use super::lifecycle::Write;
use super::superseded::Search;
use crate::engine::merge_tree::manifest::{Change, Manifest, Masked};
use crate::engine::merge_tree::part::Part;
use crate::error::{ErrorKind, Result};
use crate::storage::{Durability, ObjectId};

/// After so many lost races, a write keeps others from committing until it has.
const OPEN_ROUNDS: usize = 8;
/// How long a write waits for one that does so. Together they come to five seconds.
const PAUSES: usize = 250;
const PAUSE: Duration = Duration::from_millis(20);

type Edit<'a> = dyn Fn(&Manifest) -> Result<Option<Vec<Change>>> + Sync + 'a;

impl Write {
    /// Commits what `edit` makes of the state, with the masks that it needs. `sources` are the parts that it replaces, as
    /// they were read. Unless it `may_exclude` others, it never takes a lease.
    pub fn upsert<'a>(
        &'a self,
        sources: Vec<Part>,
        may_exclude: bool,
        edit: &'a Edit<'a>,
    ) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let (table, mut search) = (&self.table, Search::new(self, sources));
            let (mut turn, mut lost, mut pauses, mut max_age) =
                (None, 0, 0..PAUSES, table.refresh_interval());
            loop {
                let state = table.any_snapshot(max_age).await?;
                let found = match edit(&state) {
                    Ok(Some(changes)) => Some(search.run(&state, &changes).await),
                    Err(_) if state.is_held_by_other(self.id, table.log.now()) && pauses.next().is_some() => {
                        (turn, max_age) = (None, Duration::ZERO);
                        tokio::time::sleep(PAUSE).await;
                        continue;
                    }
                    _ => None,
                };
                let found = match found.transpose() {
                    // The parts of a stale state may have been collected.
                    Err(error)
                        if error.kind() == ErrorKind::Corrupt
                            && !Arc::ptr_eq(&state, &table.log.state_within(Duration::ZERO).await?)
                            && lost < OPEN_ROUNDS =>
                    {
                        lost += 1;
                        continue;
                    }
                    found => found?,
                };
                // The first search is the long one, and runs beside those of others.
                if turn.is_none() {
                    turn = Some(table.turn.lock().await);
                    if !Arc::ptr_eq(&state, &table.log.state()) {
                        continue;
                    }
                }
                let masks = match found {
                    Some(found) => Some(found.changes(self).await?),
                    None => None,
                };
                if let Some(is_committed) = self.commit_on(&state, masks.as_deref(), edit).await? {
                    return Ok(is_committed);
                }
                (lost, max_age) = (lost + 1, table.refresh_interval());
                if may_exclude && lost % OPEN_ROUNDS == 0 {
                    self.exclude().await.or_else(|error| {
                        if error.kind() == ErrorKind::Aborted { Ok(()) } else { Err(error) }
                    })?;
                }
            }
        })
    }

    /// Masks every row whose key a later row has too, as a repair may leave them. Gives their number.
    pub async fn mask_repeated_keys(&self) -> Result<u64> {
        loop {
            let state = self.table.any_snapshot(Duration::ZERO).await?;
            let masks = Search::new(self, vec![]).run_on_all(&state).await?.changes(self).await?;
            let live_rows =
                |state: &Manifest| state.parts.iter().map(|part| part.data.live_rows()).sum::<u64>();
            let mut after = Manifest::clone(&state);
            masks.iter().try_for_each(|change| after.change(change, self.started()))?;
            if masks.is_empty()
                || self.commit_on(&state, Some(&masks), &|_| Ok(Some(vec![]))).await?.is_some()
            {
                return Ok(live_rows(&state) - live_rows(&after));
            }
        }
    }

    /// `None` if the table is no longer in `state`, which `masks` were made for. They are then deleted.
    async fn commit_on(
        &self,
        state: &Manifest,
        masks: Option<&[Change]>,
        edit: &Edit<'_>,
    ) -> Result<Option<bool>> {
        let mut is_stale = false;
        let decide = |latest: &Manifest| {
            is_stale = !std::ptr::eq(latest, state);
            let changes = if is_stale { None } else { edit(latest)? };
            // An edit can also depend on the time.
            is_stale |= changes.is_some() && masks.is_none();
            Ok(changes.zip(masks).map(|(changes, masks)| [&changes[..], masks].concat()))
        };
        let is_committed = self.table.commit(Durability::Synced, decide).await?;
        if !is_stale {
            return Ok(Some(is_committed));
        }
        let object = |change: &Change| match change {
            Change::Supersede { rows: Masked::All(mask), .. } => Some(mask.object),
            _ => None,
        };
        let unused: Vec<ObjectId> = masks.into_iter().flatten().filter_map(object).collect();
        self.discard_objects(&unused).await.map(|()| None)
    }
}
