//! Deletes dropped tables, and those that a crash left without a name.

use std::time::Duration;

use super::database::Database;
use super::state::UNNAMED_AGE;
use super::{Catalog, Change};
use crate::engine::merge_tree::MergeTree;
use crate::error::Result;
use crate::storage::{Durability, Millis, UniqueId};

/// Time for the queries on a dropped table to end.
const DROP_DELAY: Duration = Duration::from_secs(480);

/// A table whose log is damaged must still be droppable, and nobody can write to it anyway.
pub(super) async fn mark_dropped(database: &Database, id: UniqueId) {
    if let Err(error) = MergeTree::mark_dropped(&database.location(id), &database.0.environment).await {
        tracing::warn!(table = %id, %error, "cannot mark the table as dropped");
    }
}

/// The tables in `at_once` do not wait for [`DROP_DELAY`].
pub(super) async fn collect(database: &Database, at_once: &[UniqueId]) -> Result<()> {
    let log = &database.0.log;
    if database.0.environment.is_read_only {
        return Ok(());
    }
    let state = log.state();
    let is_due = |state: &Catalog, now: Millis| {
        at_once.is_empty() && state.horizon.0 > 0 && now.since(state.horizon) >= UNNAMED_AGE * 8 / 7
    };
    // The store is asked for the time only if there seems to be work. If the clocks disagree, no time has passed.
    let seems_due = is_due(&state, log.now())
        || state.dropped.values().any(|dropped| log.now().since(*dropped) >= DROP_DELAY);
    let time = if seems_due { log.deletion_time().await } else { Ok(Millis::default()) };
    let now = time.clone().unwrap_or_default();
    for (&id, _) in state
        .dropped
        .iter()
        .filter(|(id, dropped)| at_once.contains(id) || now.since(**dropped) >= DROP_DELAY)
    {
        // Whoever dropped it may have died before this.
        mark_dropped(database, id).await;
        let deleted = MergeTree::delete_parts(&database.location(id), &database.0.environment).await;
        if let Err(error) = deleted.and(database.settle_dropped(id).await) {
            // The machine that has its disks, or a later try, gets to it.
            tracing::warn!(table = %id, %error, "a dropped table's parts were not deleted");
            continue;
        }
        log.commit(Durability::Synced, |state| {
            Ok(state.dropped.contains_key(&id).then(|| vec![Change::Forget(id)]))
        })
        .await?;
    }
    let raise = |state: &Catalog| Ok(is_due(state, now).then(|| vec![Change::Horizon(now - UNNAMED_AGE)]));
    if is_due(&state, time?) && log.commit(Durability::Synced, raise).await? {
        let ((_, folders), state) = (database.0.tables.list().await?, log.state());
        let known = state.ids();
        for id in folders.iter().filter_map(|folder| folder.parse::<UniqueId>().ok()) {
            if id.created < state.horizon && !known.contains(&id) {
                erase(database, id).await.unwrap_or_else(
                    |error| tracing::warn!(table = %id, %error, "a table without a name was not deleted"),
                );
            }
        }
        log.trim().await?;
    }
    Ok(())
}

/// Deletes all of a table that has no name.
pub(super) async fn erase(database: &Database, id: UniqueId) -> Result<()> {
    MergeTree::delete_parts(&database.location(id), &database.0.environment).await?;
    database.location(id).clear().await
}
