//! Changes to stored rows. Each statement writes its parts aside, and then commits once.

mod derive;
mod edit;
mod hold;
mod keys;
mod overtaken;
mod partitions;
mod patch;
mod retry;
mod revise;
mod selection;
mod stage;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;

use super::delivery::settle_expected;
use super::manifest::{Change, Manifest};
use super::part::{Part, ReadMetrics};
use super::skip_index::check_types;
use super::table::{Table, Wait, check_policy, open_parts};
use super::write::{Claim, Write};
use crate::error::{ErrorKind, Result, bail};
use crate::schema::{Column, Definition};
use crate::storage::Durability;
use crate::telemetry::Work;
use retry::register;
use revise::{Outcome, Revised};
use stage::Stage;

pub(crate) use edit::{Edit, EditKind};
pub(crate) use hold::HeldParts;
pub(crate) use overtaken::converted;
pub(crate) use partitions::PartCommand;
pub(crate) use retry::retrying;
pub(crate) use selection::Selection;
pub(crate) use transfer::{move_parts, settle_move};

/// After so many rounds of catching up with inserts, an `ALTER` turns them away.
const OPEN_ROUNDS: usize = 3;
const FEW_PARTS: usize = 16;

/// As [`alter`], for a caller that has no session to warn.
pub(crate) async fn alter_and_warn(table: &Arc<Table>, new: &Arc<Definition>, edits: &[Edit]) -> Result<u64> {
    edits.iter().for_each(|edit| edit.warn(table));
    alter(table, new, edits).await
}

/// Makes the table take `wanted`. See [`Definition::evolved`].
pub(crate) async fn evolve(table: &Arc<Table>, wanted: &[Column]) -> Result<()> {
    loop {
        let table = table.latest().await?;
        let new = Arc::new(table.schema.definition.evolved(wanted)?);
        if new == table.schema.definition {
            return Ok(());
        }
        match Box::pin(alter(&table, &new, &[])).await {
            // Other copies of the same program are likely to be doing the same.
            Err(error)
                if error.kind() == ErrorKind::Aborted
                    && table.check_unchanged(&table.log.state()).is_err() => {}
            outcome => return outcome.map(drop),
        }
    }
}

pub(crate) fn change_parts<'a>(
    table: &'a Arc<Table>,
    commands: &'a [(PartCommand, Selection)],
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let change = || Box::pin(partitions::change_parts(table, commands));
        let frees = |command: &PartCommand| {
            matches!(command, PartCommand::Drop | PartCommand::DropDetached | PartCommand::Unfreeze(_))
        };
        if commands.iter().all(|(command, _)| frees(command)) {
            table.freeing(change).await
        } else {
            change().await
        }
    })
}

/// Gives `table` the definition `new`, and then makes `edits`. Gives the number of rows that they matched.
pub(crate) async fn alter(table: &Arc<Table>, new: &Arc<Definition>, edits: &[Edit]) -> Result<u64> {
    new.check()?;
    check_types(new, Some(&table.schema.definition), &table.environment)?;
    if *new != table.schema.definition {
        check_policy(new, Some(&table.schema.definition), &table.environment)?;
    }
    if edits
        .iter()
        .any(|edit| matches!(edit.kind, EditKind::Mutate(_) | EditKind::Mask(_) | EditKind::MaskKeys(_)))
    {
        table.feeders.drain().await?;
    }
    let (altered, now) = (table.under(new)?, table.environment.now());
    let mut stages = Stage::between(table, &altered, now)?;
    if edits.iter().any(|edit| matches!(edit.kind, EditKind::MaterializeTtl)) {
        altered.check_ttl_time().await?;
    }
    let converts = !stages.is_empty()
        || (*new != table.schema.definition
            && edits.iter().any(|edit| matches!(edit.kind, EditKind::MaterializeTtl)));
    for edit in edits {
        stages.push(Stage::of(edit, &altered, now)?);
    }
    let alter = (*new != table.schema.definition).then(|| Change::Alter(Arc::clone(new)));
    if stages.is_empty() {
        return table
            .commit(Durability::Synced, |state| {
                table.check_unchanged(state).map(|()| alter.clone().map(|alter| vec![alter]))
            })
            .await
            .map(|_| 0);
    }
    let is_in_scope = |part: &&Part| stages.iter().any(|stage| stage.covers(part));
    let attempts = AtomicUsize::new(0);
    let attempt = || async {
        let earlier = attempts.fetch_add(1, Ordering::Relaxed);
        let (write, mut done) = (Write::synced(table), Outcome::default());
        let (mut registered, mut snapshots) = (vec![], vec![]);
        let is_new = |revised: &Revised, part: &Part| !revised.contains_key(part);
        let work = async {
            let mut wait = Wait::new(table);
            for round in 0.. {
                // Parts that a view is sending have the old types too. Once the lease turns inserts away, no more come.
                while converts
                    && earlier + round > OPEN_ROUNDS
                    && round > 0
                    && !table.log.state_within(Duration::ZERO).await?.deliveries.expected.is_empty()
                {
                    wait.note("a materialized view is sending rows; if its writer has died, that ends within a minute");
                    settle_expected(table).await?;
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                // Each attempt begins with a look at the log.
                let snapshot = table
                    .snapshot_within(if round == 0 { table.refresh_interval() } else { Duration::ZERO })
                    .await?;
                let parts: Vec<Part> = snapshot
                    .parts
                    .iter()
                    .filter(is_in_scope)
                    .filter(|part| is_new(&done.revised, part))
                    .cloned()
                    .collect();
                let is_complete = parts.is_empty() && snapshot.deliveries.expected.is_empty();
                snapshots.push(snapshot);
                if round > 0 && is_complete {
                    break;
                }
                registered.push(register(table, &parts)?);
                let claim = write.claim(Claim {
                    inputs: done.revised.keys().chain(&parts).cloned().collect(),
                    is_exclusive: converts && earlier + round >= OPEN_ROUNDS,
                    moving_to: None,
                });
                // In a bucket, the metadata of a few parts can come while the lease is on its way.
                let few = if parts.len() <= FEW_PARTS { parts.clone() } else { vec![] };
                let metrics = ReadMetrics::default();
                futures::join!(claim, open_parts(table, few, false, &metrics)).0?;
                done.extend(revise::run(&write, &stages, parts).await?);
                // A mutation comes before the inserts that overlap with it. New column types are for all.
                if !converts {
                    break;
                }
            }
            write.discard_all_but(done.parts()).await
        };
        let outcome = write.leased(work).await;
        let Outcome { revised, added, matched } = done;
        let decide = |(): &(), state: &Manifest| {
            table.check_unchanged(state)?;
            if converts
                && (state.parts.iter().any(|part| is_new(&revised, part))
                    || !state.deliveries.expected.is_empty())
            {
                bail!(Aborted, "rows were inserted under the old columns");
            }
            let (untouched, changed): (Vec<_>, Vec<_>) = revised.iter().partition(|(part, new)| {
                new.as_ref().is_some_and(|new| new.revision() == part.data.revision())
            });
            let mutate = Change::Mutate {
                commands: stages.iter().map(|stage| stage.text.clone()).collect(),
                changed: changed.into_iter().map(|(part, new)| (part.name.clone(), new.clone())).collect(),
                untouched: untouched.into_iter().map(|(part, _)| part.name.clone()).collect(),
            };
            let added = added.iter().cloned().map(Change::Insert);
            Ok(Some([mutate].into_iter().chain(added).chain(alter.clone()).collect()))
        };
        write.finish(outcome, decide).await?;
        table.has_inserted.fetch_or(!added.is_empty(), Ordering::Relaxed);
        Ok(matched)
    };
    let matched = Work::Mutation.observe(&table.location, retrying(table, attempt)).await?;
    table.merges.wake();
    Ok(matched)
}
