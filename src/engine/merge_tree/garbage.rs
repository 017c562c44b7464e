//! Deletes the objects that nothing can reach.

use std::collections::HashSet;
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
    let aged = state.outdated.values().filter(|outdated| now.since(outdated.removed) >= lifetime);
    aged.map(|outdated| &outdated.part)
        .filter(|part| !held.iter().any(|snapshot| snapshot.holds(part)))
        .collect()
}

/// Those of `files` that a write left behind without ever committing them.
fn orphans(state: &Manifest, files: Vec<String>) -> Vec<String> {
    let known: HashSet<_> =
        state.parts.iter().map(|part| &part.data.object).chain(state.outdated.keys()).collect();
    let is_orphan = |object: ObjectId| !known.contains(&object) && !state.is_live(object.write);
    files.into_iter().filter(|file| ObjectId::of_file(file).is_some_and(is_orphan)).collect()
}

pub(super) async fn collect(table: &Table) -> Result<()> {
    let (state, now) = (table.log.state(), table.environment.now());
    if state.definition.is_none() {
        return Ok(());
    }
    let lifetime = Duration::from_secs(table.schema.settings.old_parts_lifetime);
    let parts = expired(&state, &table.held_snapshots(), lifetime, now);
    if !parts.is_empty() {
        // The manifest forgets a part only after its objects are gone, so a crash here leaks nothing.
        table.data.delete(parts.iter().flat_map(|part| part.data.files()).collect::<Vec<_>>()).await?;
        let objects: Vec<_> = parts.iter().map(|part| part.data.object).collect();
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
        let (files, _) = table.data.list().await?;
        table.data.delete(orphans(&table.log.state(), files)).await?;
        table.log.trim().await?;
    }
    Ok(())
}
