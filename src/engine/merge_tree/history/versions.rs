//! Which versions of a table can be read, and the state of each.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;

use super::difference::Difference;
use super::operation::{Effect, Operation};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::Part;
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::AsOf;
use crate::error::{Error, Result, bail, error};
use crate::storage::{Commit, Millis, State};

/// One row of `system.history`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Version {
    pub commit: Commit,
    pub operation: Operation,
    pub rows_added: u64,
    pub rows_removed: u64,
}

/// What is left of a table's past now.
pub(super) struct Retained {
    pub newest: u64,
    state: Arc<Manifest>,
    now: Millis,
    retention: Duration,
}

impl Retained {
    pub async fn of(table: &Table) -> Result<Self> {
        table.any_snapshot(Duration::ZERO).await?;
        Ok(Self::as_known(table))
    }

    /// Without asking the store.
    pub fn as_known(table: &Table) -> Self {
        // The state may be of a later version, and then still lists every file that is left.
        let (newest, state) = (table.log.version(), table.log.state());
        Self { newest, now: table.log.now(), retention: state.retention(), state }
    }

    /// Whether a version that was replaced at `time` is within `history_retention`.
    pub fn covers(&self, time: Millis) -> bool {
        self.now.since(time) < self.retention
    }

    /// Files can go sooner: from a full disk, or under a retention that has been raised since.
    pub fn files(&self) -> Files {
        let outdated = self.state.outdated.values().map(|outdated| &outdated.part);
        Files(self.state.kept_parts().chain(outdated).flat_map(|part| part.data.files()).collect())
    }
}

/// Those that have not been deleted.
pub(super) struct Files(BTreeSet<String>);

impl Files {
    pub fn hold<'a>(&self, mut parts: impl Iterator<Item = &'a Part>) -> bool {
        parts.all(|part| part.data.files().iter().all(|file| self.0.contains(file)))
    }
}

/// Those that can be read, from the oldest. The newest is always among them.
pub(crate) fn versions(table: &Table) -> BoxFuture<'_, Result<Vec<Version>>> {
    Box::pin(async move {
        let retained = Retained::of(table).await?;
        let mut replay = table.log.replay_from(&|commit| !retained.covers(commit.time)).await?;
        // The edit of the oldest version comes before its state.
        let oldest = replay.commit().number;
        if oldest > 0 {
            replay = table.log.replay_from(&|commit| commit.number < oldest).await?;
        }
        let unknown = |commit: Commit| Version {
            commit,
            operation: Operation::UNKNOWN,
            rows_added: 0,
            rows_removed: 0,
        };
        let (files, mut versions) = (
            retained.files(),
            Vec::from_iter((replay.commit().number > 0).then(|| unknown(replay.commit()))),
        );
        while replay.commit().number < retained.newest {
            let Some(step) = replay.next(retained.newest).await? else {
                versions = vec![unknown(replay.commit())];
                continue;
            };
            let (operation, difference) =
                (Operation::of(&step.edit), Difference::between(&step.before, &step.after));
            if !retained.covers(step.commit.time) || !files.hold(difference.old_parts()) {
                versions.clear();
            }
            let (rows_added, rows_removed) =
                if operation.effect == Effect::None { (0, 0) } else { difference.counts() };
            versions.push(Version { commit: step.commit, operation, rows_added, rows_removed });
        }
        Ok(versions)
    })
}

/// The error for `what`, which is no longer there.
pub(super) async fn gone(table: &Table, what: String) -> Error {
    match versions(table).await.map(|versions| versions.first().map(|oldest| oldest.commit)) {
        Ok(Some(Commit { number, time })) => error!(
            NotFound,
            "{what} cannot be read: the oldest version left is {number}, of {time}; history_retention says how long one stays"
        ),
        Ok(None) => error!(NotFound, "{what} cannot be read"),
        Err(error) => error,
    }
}

/// The number and the state of a version. This process deletes none of its parts while that is held.
pub(crate) fn state_as_of(table: &Table, wanted: AsOf) -> BoxFuture<'_, Result<(u64, Arc<Manifest>)>> {
    Box::pin(async move {
        let retained = Retained::of(table).await?;
        let (last, what) = match wanted {
            AsOf::Version(number) if number > retained.newest => {
                bail!(NotFound, "there is no version {number} yet: the newest is {}", retained.newest)
            }
            AsOf::Version(number) => (retained.newest.min(number + 1), format!("version {number}")),
            AsOf::Time(time) => (retained.newest, format!("the table as of {time}")),
        };
        let is_early = |commit: Commit| match wanted {
            AsOf::Version(number) => commit.number <= number,
            AsOf::Time(time) => commit.time <= time,
        };
        let mut replay = table.log.replay_from(&is_early).await?;
        let found = loop {
            if !is_early(replay.commit()) {
                break None;
            } else if replay.commit().number >= retained.newest {
                break Some((replay.commit().number, Arc::clone(replay.state())));
            }
            if let Some(step) = replay.next(last).await?.filter(|step| !is_early(step.commit)) {
                break retained.covers(step.commit.time).then_some((step.commit.number - 1, step.before));
            }
        };
        let held = found.filter(|(_, state)| state.definition.is_some());
        match held.map(|(number, state)| (number, table.hold(Manifest::clone(&state)))) {
            Some((number, state)) if Retained::as_known(table).files().hold(state.parts.iter()) => {
                Ok((number, state))
            }
            _ => Err(gone(table, what).await),
        }
    })
}
