//! Deletes the objects that nothing can reach.

use futures::future::BoxFuture;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::delivery::{settle_expected, settle_sent};
use super::manifest::{Change, Manifest, ORPHAN_AGE};
use super::part::Part;
use super::table::Table;
use crate::error::Result;
use crate::storage::{CLOCK_TOLERANCE, Durability, Millis, ObjectId, State, reserve};
use crate::telemetry::Work;

/// The outdated parts that have outlived `lifetime` and that no snapshot in `held` can read.
fn expired<'a>(
    state: &'a Manifest,
    held: &[Arc<Manifest>],
    lifetime: Duration,
    now: Millis,
) -> Vec<&'a Part> {
    let aged: Vec<_> = state
        .outdated
        .values()
        .filter(|outdated| now.since(outdated.removed) >= lifetime)
        .map(|outdated| &outdated.part)
        .collect();
    if aged.is_empty() {
        return aged;
    }
    let read: BTreeSet<_> =
        held.iter().flat_map(|snapshot| snapshot.kept_parts()).map(|part| part.data.revision()).collect();
    aged.into_iter().filter(|part| !read.contains(&part.data.revision())).collect()
}

/// The files of every part but the outdated ones that are `leaving`. Parts can share files.
fn needed(state: &Manifest, held: &[Arc<Manifest>], leaving: &[&Part]) -> BTreeSet<String> {
    let leaving: BTreeSet<_> = leaving.iter().map(|part| part.data.revision()).collect();
    let staying = state
        .outdated
        .iter()
        .filter(|(revision, _)| !leaving.contains(revision))
        .map(|(_, outdated)| &outdated.part);
    state
        .kept_parts()
        .chain(held.iter().flat_map(|snapshot| snapshot.kept_parts()))
        .chain(staying)
        .flat_map(|part| part.data.files())
        .collect()
}

/// Those of `files` that no part has, and that no write can still commit.
fn orphans(state: &Manifest, held: &[Arc<Manifest>], files: Vec<String>) -> Vec<String> {
    let needed = needed(state, held, &[]);
    files
        .into_iter()
        .filter(|file| {
            !needed.contains(file)
                && ObjectId::of_file(file).is_some_and(|object| !state.is_live(object.write))
        })
        .collect()
}

/// Listing is dear, so the processes that share a table take turns, by way of the horizon.
fn is_due(state: &Manifest, now: Millis) -> bool {
    now.since(state.horizon) >= ORPHAN_AGE * 3 / 2
}

fn is_ahead(state: &Manifest, limit: Millis) -> bool {
    state.is_ahead_of(limit) || state.outdated.values().any(|old| old.removed > limit)
}

pub(super) fn collect(table: &Table) -> BoxFuture<'_, Result<()>> {
    Box::pin(async move {
        let state = table.log.state();
        if state.definition.is_none() || table.log.check_writable().is_err() {
            return Ok(());
        }
        table.mount(&state).await?;
        let lifetime = table.schema.settings.parts_lifetime();
        // The store is asked for the time only if there seems to be work.
        let guess = table.log.now();
        if is_due(&state, guess)
            || is_ahead(&state, guess + 2 * CLOCK_TOLERANCE)
            || state.outdated.values().any(|outdated| guess.since(outdated.removed) >= lifetime)
        {
            Work::Collection.observe(&table.location, delete_unreachable(table, lifetime)).await?;
        }
        let Some(peers) = &table.peers else { return Ok(()) };
        settle_expected(table).await.and(settle_sent(&table.log, &**peers, !table.link.is_empty()).await)
    })
}

/// Gives the number of the parts' objects that it has deleted.
async fn delete_unreachable(table: &Table, lifetime: Duration) -> Result<u64> {
    let now = table.log.deletion_time().await?;
    table.log.rewind_if(is_ahead).await?;
    // This comes first, while the newest edit of a quiet table is old enough to go too.
    if is_due(&*table.log.state_within(Duration::from_secs(1)).await?, now) {
        table.log.trim().await?;
    }
    let mut deleted = delete_outdated(table, lifetime, now).await?;
    let raise = |state: &Manifest| Ok(is_due(state, now).then(|| vec![Change::Horizon(now - ORPHAN_AGE)]));
    if is_due(&table.log.state(), now) && table.commit(Durability::Synced, raise).await? {
        for folder in table.data.all().into_iter().filter(|folder| !folder.disk.is_read_only) {
            let (files, _) = folder.list().await?;
            let orphans = orphans(&table.log.state(), &table.held_snapshots(), files);
            deleted += orphans.len() as u64;
            folder.delete(orphans).await?;
        }
        table.data.collect(&table.log).await?;
    }
    Ok(deleted)
}

async fn delete_outdated(table: &Table, lifetime: Duration, now: Millis) -> Result<u64> {
    let (state, held) = (table.log.state(), table.held_snapshots());
    let parts = expired(&state, &held, lifetime, now);
    if parts.is_empty() {
        return Ok(0);
    }
    table.mount(&state).await?;
    let needed = needed(&state, &held, &parts);
    // The manifest forgets a part only after its objects are gone, so a crash here leaks nothing.
    let objects =
        parts.iter().flat_map(|part| part.data.objects()).filter(|(_, file)| !needed.contains(file));
    let objects: Vec<_> = objects.collect();
    debug_assert!(
        {
            let live: BTreeSet<_> = state.parts.iter().flat_map(|part| part.data.files()).collect();
            objects.iter().all(|(_, file)| !live.contains(file))
        },
        "no file of a part in the table is deleted"
    );
    let deleted = objects.len() as u64;
    // Their blocks would otherwise stay in the cache until it is full.
    let gone: BTreeSet<_> = objects.iter().filter_map(|(_, file)| ObjectId::of_file(file)).collect();
    table.environment.cache.forget(|object| gone.contains(&object));
    table.data.delete(objects).await?;
    let objects: Vec<_> = parts.iter().map(|part| part.data.revision()).collect();
    let forget = |state: &Manifest| {
        Ok(objects
            .iter()
            .any(|object| state.outdated.contains_key(object))
            .then(|| vec![Change::Forget(objects.clone())]))
    };
    table.commit(Durability::Synced, forget).await.map(|_| deleted)
}

impl Table {
    /// Runs `remove`, which takes parts out of the table, even on a full disk. There their objects go at once.
    pub async fn freeing<F: Future<Output = Result<()>>>(&self, remove: impl Fn() -> F) -> Result<()> {
        if reserve::freeing(&self.location, remove).await?
            && let Err(error) = delete_outdated(self, Duration::ZERO, Millis::default()).await
        {
            tracing::warn!(table = %self.location, %error, "the removed parts are left to be collected");
        }
        Ok(())
    }
}
