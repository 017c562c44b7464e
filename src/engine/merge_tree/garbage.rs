//! Deletes the objects that nothing can reach.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::manifest::{Change, Manifest, ORPHAN_AGE};
use super::part::Part;
use super::table::Table;
use crate::error::Result;
use crate::storage::{Durability, Millis, ObjectId};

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

pub(super) async fn collect(table: &Table) -> Result<()> {
    let (state, now) = (table.log.state(), table.environment.now());
    if state.definition.is_none() || table.is_read_only() {
        return Ok(());
    }
    table.mount(&state).await?;
    let lifetime = Duration::from_secs(table.schema.settings.old_parts_lifetime);
    let held = table.held_snapshots();
    let parts = expired(&state, &held, lifetime, now);
    if !parts.is_empty() {
        let needed = needed(&state, &held, &parts);
        // The manifest forgets a part only after its objects are gone, so a crash here leaks nothing.
        table
            .data
            .delete(
                parts
                    .iter()
                    .flat_map(|part| part.data.objects())
                    .filter(|(_, file)| !needed.contains(file))
                    .collect::<Vec<_>>(),
            )
            .await?;
        let objects: Vec<_> = parts.iter().map(|part| part.data.revision()).collect();
        let forget = |state: &Manifest| {
            Ok(objects
                .iter()
                .any(|object| state.outdated.contains_key(object))
                .then(|| vec![Change::Forget(objects.clone())]))
        };
        table.commit(Durability::Synced, forget).await?;
    }
    // Listing is dear, so the processes that share a table take turns, by way of the horizon.
    let is_due = |state: &Manifest| now.since(state.horizon) >= ORPHAN_AGE * 3 / 2;
    let raise = |state: &Manifest| Ok(is_due(state).then(|| vec![Change::Horizon(now - ORPHAN_AGE)]));
    if is_due(&state) && table.commit(Durability::Synced, raise).await? {
        for folder in table.data.all().into_iter().filter(|folder| !folder.disk.is_read_only) {
            let (files, _) = folder.list().await?;
            folder.delete(orphans(&table.log.state(), &held, files)).await?;
        }
        table.log.trim().await?;
        table.data.collect(&table.log).await?;
    }
    Ok(())
}
