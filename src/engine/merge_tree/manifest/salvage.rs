//! Makes a table's state of the edits that are left of a damaged log.
//!
//! An edit names parts by their blocks, so it still says which rows it replaces when the edit that made those parts
//! is lost. But release 0.1 did not record block numbers, and after a gap in its log they can only be guessed, too low.
//! A part with such a number is detached if a later edit may have meant it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::change::{Change, Delivery};
use super::part_log::EventType;
use super::state::{Manifest, SavedParts};
use crate::engine::merge_tree::part::{Part, PartData, PartName};
use crate::error::{Result, error};
use crate::repair::Finding;
use crate::storage::{Millis, ObjectId, Place, Remnant, UniqueId};

#[derive(Default)]
struct Salvage {
    state: Manifest,
    is_guessing: bool,
    /// The parts whose numbers are guesses.
    guessed: BTreeSet<ObjectId>,
    /// The deliveries that may have arrived in a gap.
    expected: BTreeSet<UniqueId>,
    detached: Vec<Part>,
}

impl Manifest {
    pub fn salvaged(self, remnants: Vec<Remnant<Vec<Change>>>, findings: &mut Vec<Finding>) -> Result<Self> {
        let (mut salvage, mut is_dropped) = (Salvage { state: self, ..Salvage::default() }, false);
        for Remnant { edit, commit, counter, place } in remnants {
            is_dropped |= edit.iter().any(|change| matches!(change, Change::Drop));
            if place == Place::Stray {
                findings.push(salvage.stray(&edit, commit.number, commit.time)?);
                continue;
            }
            if place == Place::AfterGap {
                salvage.is_guessing = true;
                salvage.expected.extend(salvage.state.deliveries.expected.keys());
            }
            if let Some(counter) = counter {
                (salvage.state.last_block, salvage.is_guessing) = (counter, false);
            }
            edit.iter().for_each(|change| salvage.change(change, commit.time));
        }
        let Salvage { mut state, expected, mut detached, .. } = salvage;
        if is_dropped {
            return Ok(state);
        }
        let definition = state
            .definition
            .clone()
            .ok_or_else(|| error!(Corrupt, "every copy of the table's definition is lost"))?;
        detached.extend(expected.iter().flat_map(|write| state.deliveries.take(write)));
        for part in &mut detached {
            state.last_block += 1;
            part.name = PartName::of_block(&part.name.partition_id, state.last_block);
            findings.push(Finding::lost(format!(
                "part {} is detached, since nothing shows whether its {} rows are also in another part or were deleted",
                part.name,
                part.data.live_rows()
            )));
        }
        state.saved.extend(
            (!detached.is_empty()).then(|| Arc::new(SavedParts { name: None, definition, parts: detached })),
        );
        Ok(state)
    }
}

impl Salvage {
    /// No later edit knows its parts, so an insert can be made again. Anything else has been overtaken.
    fn stray(&mut self, edit: &[Change], number: u64, time: Millis) -> Result<Finding> {
        let is_repeat = |change: &Change| matches!(change, Change::Mark { writer, sequence, .. } if self.state.writers.get(writer) >= Some(sequence));
        let adds = |change: &Change| {
            matches!(
                change,
                Change::Insert(_)
                    | Change::Mark { .. }
                    | Change::Remember { .. }
                    | Change::Deliver(Delivery::Send { .. })
            )
        };
        let is_upkeep = |change: &Change| {
            matches!(
                change,
                Change::Merge { .. }
                    | Change::Move(..)
                    | Change::Lease { .. }
                    | Change::Release(_)
                    | Change::Horizon(_)
                    | Change::Forget(_)
                    | Change::Supersede { .. }
            )
        };
        let what =
            format!("two writers committed edit {number}, so the store's conditional put is not atomic");
        if !edit.iter().all(|change| adds(change) || is_upkeep(change)) {
            return Ok(Finding::lost(format!(
                "{what}; the one that was overtaken was no insert, and is undone"
            )));
        }
        if !edit.iter().any(is_repeat) {
            edit.iter()
                .filter(|change| adds(change))
                .try_for_each(|change| self.state.change(change, time))?;
        }
        Ok(Finding::mended(format!("{what}; the rows of both are kept")))
    }

    fn change(&mut self, change: &Change, now: Millis) {
        let (mut next, counter) = (self.state.clone(), self.state.last_block);
        let names_parts = matches!(
            change,
            Change::Merge { .. }
                | Change::Mutate { .. }
                | Change::Remove(_)
                | Change::Move(..)
                | Change::Save { .. }
        );
        if !(names_parts && (self.is_guessing || !self.guessed.is_empty()))
            && next.change(change, now).is_ok()
        {
            let new = next.parts.iter().filter(|part| self.is_guessing && part.name.min_block > counter);
            self.guessed.extend(new.map(|part| part.data.revision()));
            self.state = next;
            return;
        }
        match change {
            Change::Merge { sources, result } => PartName::merged(sources)
                .into_iter()
                .for_each(|name| self.replace(name, result.as_ref(), now)),
            Change::Mutate { changed, .. } => {
                self.state.last_block += 1;
                let mutation = self.state.last_block;
                changed.iter().for_each(|(name, result)| {
                    self.replace(PartName { mutation, ..name.clone() }, result.as_ref(), now)
                });
            }
            Change::Remove(names) => names.iter().for_each(|name| self.replace(name.clone(), None, now)),
            Change::Move(name, data) => self.replace(name.clone(), Some(data), now),
            Change::Save { name, parts } => {
                let meant: Vec<_> =
                    parts.iter().flat_map(|name| self.meant_by(name)).map(|part| part.name).collect();
                _ = self.state.save(name, &Vec::from_iter(BTreeSet::from_iter(meant)));
            }
            _ => {}
        }
    }

    /// The parts that have, or may have, rows of the part that was called `name`.
    fn meant_by(&self, name: &PartName) -> Vec<Part> {
        let is_meant = |part: &&Part| {
            part.name.partition_id == name.partition_id
                && part.name.min_block <= name.max_block
                && (part.name.max_block >= name.min_block || self.guessed.contains(&part.data.revision()))
        };
        self.state.parts.iter().filter(is_meant).cloned().collect()
    }

    fn replace(&mut self, name: PartName, result: Option<&Arc<PartData>>, now: Millis) {
        self.state.last_block = self.state.last_block.max(name.max_block);
        for part in self.meant_by(&name) {
            let is_within = part.name.min_block >= name.min_block && part.name.max_block <= name.max_block;
            if self.guessed.remove(&part.data.revision()) || !is_within {
                self.state.parts.remove_mut(&part.name);
                self.detached.push(part);
            } else {
                _ = self.state.remove(&part.name, now);
            }
        }
        result
            .into_iter()
            .for_each(|data| self.state.add(name.clone(), data, EventType::MergeParts, &[], now));
    }
}
