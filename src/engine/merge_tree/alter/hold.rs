//! Takes rows out of a table in the commit of an insert, as `MERGE INTO` and an overwrite do.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;

use super::edit::{Edit, EditKind};
use super::retry::{register, retrying};
use super::revise::{self, Outcome};
use super::stage::Stage;
use crate::engine::insert::{Hold, Removal};
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::engine::merge_tree::table::{Registered, Table};
use crate::engine::merge_tree::write::{Claim, Write};
use crate::engine::provider::Mutation;
use crate::error::{Error, Result, bail, error};
use crate::schema::ProjectionMode;

/// A lease on the parts of one moment. It is given up when this is dropped.
pub(crate) struct HeldParts {
    pub snapshot: Arc<Manifest>,
    write: Write,
    _registered: Option<Registered>,
    _renewal: SpawnedTask<Error>,
}

impl Drop for HeldParts {
    fn drop(&mut self) {
        self.write.abandon();
    }
}

fn last_mutation(state: &Manifest) -> Option<u64> {
    state.mutations.iter().last().map(|mutation| mutation.block)
}

impl HeldParts {
    pub fn of(hold: &Hold) -> Result<&Self> {
        hold.downcast_ref().ok_or_else(|| error!(Aborted, "the table has just been replaced by another"))
    }

    /// Waits for the statements and merges that have any of the parts.
    pub async fn take(table: &Arc<Table>) -> Result<Self> {
        let attempt = || async {
            let (write, snapshot) = (Write::synced(table), table.snapshot_within(Duration::ZERO).await?);
            let inputs: Vec<_> = snapshot.parts.iter().cloned().collect();
            let (registered, renewed) = (register(table, &inputs)?, write.clone());
            write.claim(Claim { inputs, ..Claim::default() }).await?;
            let renewal = SpawnedTask::spawn(async move { renewed.renew().await });
            let held = Self { snapshot, write, _registered: registered, _renewal: renewal };
            match held.check(&table.log.state()) {
                Ok(()) => Ok(held),
                Err(error) => held.end(Err(error)).await.map(|_| held),
            }
        };
        retrying(table, attempt).await
    }

    /// Fails if the hold has been lost. Another such statement may have added rows without touching these parts.
    pub fn check(&self, state: &Manifest) -> Result<()> {
        self.write.check(state).and_then(|()| self.write.table.check_unchanged(state))?;
        if last_mutation(state) != last_mutation(&self.snapshot) {
            bail!(Aborted, "another statement has just changed the table's rows");
        }
        Ok(())
    }

    /// Writes what `removal` needs. Gives the changes that make it and end the hold, and whether they take any row.
    pub async fn remove(&self, removal: &Removal) -> Result<(Vec<Change>, bool)> {
        let (table, now, condition) = (&self.write.table, self.write.started(), (removal.condition)()?);
        let may_mask = table.projections.is_empty()
            || table.schema.settings.lightweight_mutation_projection_mode != ProjectionMode::Throw;
        let kind = match (removal.is_final, may_mask) {
            (true, _) => EditKind::MaskKeys(condition),
            (false, true) => EditKind::Mask(condition),
            (false, false) => {
                EditKind::Mutate(Mutation::new(&table.schema.definition, condition, None, now)?)
            }
        };
        let (mut changes, matched) =
            self.revise(&Edit { kind, partition_id: None, text: removal.text.clone() }).await?;
        changes.push(self.release());
        Ok((changes, matched > 0))
    }

    /// Commits `edit` by itself, and gives the number of rows that it matched.
    pub async fn change(&self, edit: &Edit) -> Result<u64> {
        edit.warn(&self.write.table);
        let revised = self.revise(edit).await;
        let matched = revised.as_ref().map_or(0, |(_, matched)| *matched);
        let decide = |(changes, _): &(Vec<Change>, u64), state: &Manifest| {
            self.check(state).map(|()| Some(changes.clone()))
        };
        self.write.finish(revised, decide).await?;
        self.write.table.merges.wake();
        Ok(matched)
    }

    async fn revise(&self, edit: &Edit) -> Result<(Vec<Change>, u64)> {
        let stage = Stage::of(edit, &self.write.table, self.write.started())?;
        let done = revise::run(&self.write, &[stage], self.snapshot.parts.iter().cloned().collect()).await?;
        self.write.discard_all_but(done.parts()).await?;
        let Outcome { mut revised, added, matched } = done;
        self.write.table.has_inserted.fetch_or(!added.is_empty(), Ordering::Relaxed);
        revised.retain(|part, new| new.as_ref().is_none_or(|new| new.revision() != part.data.revision()));
        let changed = revised.into_iter().map(|(part, new)| (part.name, new)).collect();
        let mutate = Change::Mutate { commands: vec![edit.text.clone()], changed, untouched: vec![] };
        Ok(([mutate].into_iter().chain(added.into_iter().map(Change::Insert)).collect(), matched))
    }

    /// The change that ends the hold.
    pub fn release(&self) -> Change {
        Change::Release(self.write.id)
    }

    /// See [`Write::end`].
    pub async fn end(&self, outcome: Result<bool>) -> Result<bool> {
        self.write.end(outcome).await
    }
}
