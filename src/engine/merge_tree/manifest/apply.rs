//! How each change of an edit alters the state.

use std::sync::Arc;
use std::time::Duration;

use rpds::QueueSync;

use super::change::{Change, Masked};
use super::delivery;
use super::lease::ORPHAN_AGE;
use super::part_log::{EventType, PartEvent};
use super::state::{Lease, Manifest, Outdated};
use crate::engine::merge_tree::part::{Part, PartData, PartName};
use crate::error::{Result, bail, error};
use crate::schema::{Column, Definition, TableSettings};
use crate::storage::{Commit, Feature, Millis, ObjectId, State, UniqueId};

impl State for Manifest {
    type Edit = Vec<Change>;
    const KIND: &str = "table";
    const REPAIR: &str = "SYSTEM REPAIR TABLE";
    const FEATURES: &[Feature] = &[delivery::FEATURE, Column::ARROW_TYPES, Definition::UNIQUE_KEY];

    fn apply(&mut self, edit: &Vec<Change>, commit: Commit) -> Result<()> {
        edit.iter().try_for_each(|change| self.change(change, commit.time))
    }

    fn size(&self) -> usize {
        self.parts.size()
            + self.outdated.size()
            + self.writers.size()
            + (self.part_log.len() + self.inserts.len()) / 8
            + self.saved.iter().map(|set| set.parts.len()).sum::<usize>()
    }

    fn features_of(edit: &Vec<Change>) -> Vec<Feature> {
        let features = |change: &Change| match change {
            Change::Deliver(_) => [Some(delivery::FEATURE), None],
            Change::Create(new) | Change::Alter(new) => [
                new.columns.iter().any(Column::needs_arrow_types).then_some(Column::ARROW_TYPES),
                new.has_unique_key().then_some(Definition::UNIQUE_KEY),
            ],
            _ => [None; 2],
        };
        edit.iter().flat_map(features).flatten().collect()
    }

    fn has_effect(edit: &Vec<Change>) -> bool {
        !edit
            .iter()
            .all(|change| matches!(change, Change::Lease { moving_to: None, .. } | Change::Release(_)))
    }

    fn counter(&self) -> Option<u64> {
        Some(self.last_block)
    }

    fn is_ahead_of(&self, limit: Millis) -> bool {
        self.horizon > limit || self.leases.values().any(|lease| lease.renewed > limit)
    }

    /// Writes that began before `now` stay unable to commit, since their objects may have been collected.
    fn rewind(&mut self, now: Millis) {
        self.horizon = self.horizon.min(now);
        let lease = |(write, lease): (&UniqueId, &Lease)| {
            (*write, Lease { renewed: lease.renewed.min(now), ..lease.clone() })
        };
        self.leases = self.leases.iter().map(lease).collect();
        let outdated = |(id, old): (&ObjectId, &Outdated)| {
            (*id, Outdated { removed: old.removed.min(now), ..old.clone() })
        };
        self.outdated = self.outdated.iter().map(outdated).collect();
        self.parts = self
            .parts
            .iter()
            .map(|part| Part { committed: part.committed.min(now), ..part.clone() })
            .collect();
    }

    fn retention(&self) -> Duration {
        let settings = self.definition.as_ref().and_then(|table| TableSettings::new(&table.settings).ok());
        settings.map_or(Duration::ZERO, |settings| settings.retention())
    }

    fn lasting(&self, now: Millis) -> Self {
        Self {
            mutations: self.mutations.iter().map(|mutation| mutation.lasting(now)).collect(),
            ..self.clone()
        }
    }
}

impl Manifest {
    /// The changes that give another table its writers' marks, so that they can resume there. Those of ended writers stay behind.
    pub fn marks(&self) -> impl Iterator<Item = Change> {
        let lasting = self.writers.iter().filter(|(writer, _)| !self.mark_expiries.contains_key(*writer));
        lasting.map(|(writer, sequence)| Change::Mark {
            writer: writer.clone(),
            sequence: *sequence,
            lifetime: None,
        })
    }

    fn supersede(&mut self, name: &PartName, rows: &Masked, leftovers: ObjectId, now: Millis) -> Result<()> {
        let old = self.part(name)?;
        let data = match rows {
            Masked::More(rows) => old.data.superseding(rows, now),
            Masked::All(mask) => Arc::new(PartData {
                revised: Some(old.data.revision()),
                projections: Default::default(),
                ..Arc::unwrap_or_clone(old.data.masked(mask.clone()))
            }),
        };
        if data.masked_rows() > data.rows {
            bail!(Corrupt, "part {name} has fewer rows than are masked");
        }
        if !old.data.projections.is_empty() || (old.data.mask.is_some() && matches!(rows, Masked::All(_))) {
            let data = Arc::new(PartData {
                revised: Some(leftovers),
                superseded: None,
                ..PartData::clone(&old.data)
            });
            self.outdated
                .insert_mut(leftovers, Outdated { part: Part { data, ..old.clone() }, removed: now });
        }
        self.parts.insert_mut(Part { data, ..old });
        Ok(())
    }

    pub fn change(&mut self, change: &Change, now: Millis) -> Result<()> {
        match change {
            Change::Create(definition) => {
                (self.definition, self.horizon) = (Some(Arc::clone(definition)), now - ORPHAN_AGE)
            }
            Change::Alter(definition) => {
                if self
                    .definition
                    .replace(Arc::clone(definition))
                    .is_some_and(|old| !old.folds_like(definition))
                {
                    self.parts = self
                        .parts
                        .iter()
                        .map(|part| Part { data: part.data.folded(false), ..part.clone() })
                        .collect();
                    self.deliveries.unfold();
                }
            }
            Change::Drop => self.definition = None,
            Change::Insert(data) => self.insert(data, now),
            Change::Mark { writer, sequence, lifetime } => {
                self.writers.insert_mut(writer.clone(), *sequence);
                match lifetime {
                    Some(seconds) => {
                        self.mark_expiries.insert_mut(writer.clone(), now + Duration::from_secs(*seconds))
                    }
                    None => _ = self.mark_expiries.remove_mut(writer),
                }
            }
            Change::Deliver(step) => self.deliver(step, now),
            Change::Supersede { part, rows, leftovers } => self.supersede(part, rows, *leftovers, now)?,
            Change::Merge { sources, result } => {
                sources.iter().try_for_each(|source| self.remove(source, now))?;
                let name =
                    PartName::merged(sources).ok_or_else(|| error!(Corrupt, "a merge has no sources"))?;
                result
                    .iter()
                    .for_each(|result| self.add(name.clone(), result, EventType::MergeParts, sources, now));
            }
            Change::Mutate { commands, changed, untouched } => {
                self.last_block += 1;
                self.remember_mutation(commands, now);
                let mutation = self.last_block;
                for (name, result) in changed {
                    self.remove(name, now)?;
                    result.iter().for_each(|result| {
                        self.add(
                            PartName { mutation, ..name.clone() },
                            result,
                            EventType::MutatePart,
                            std::slice::from_ref(name),
                            now,
                        )
                    });
                }
                for name in untouched {
                    self.parts
                        .insert_mut(Part { name: PartName { mutation, ..name.clone() }, ..self.part(name)? });
                    self.parts.remove_mut(name);
                }
            }
            Change::Remember { identity, partitions, window } => {
                self.remember_insert(identity, partitions, *window)
            }
            Change::Remove(names) => {
                self.forget_inserts(names);
                names.iter().try_for_each(|name| self.remove(name, now))?
            }
            Change::Move(name, data) => {
                let moved = Part { data: Arc::clone(data), ..self.part(name)? };
                self.remove(name, now)?;
                self.record(PartEvent::added(
                    &Part { committed: now, ..moved.clone() },
                    EventType::MovePart,
                    &[],
                ));
                self.parts.insert_mut(moved);
            }
            Change::Mount(disk, Some(mount)) => {
                self.spare_folders.remove_mut(&mount.id);
                self.disks.insert_mut(disk.clone(), mount.clone());
            }
            Change::Mount(disk, None) => {
                if let Some(mount) = self.disks.get(disk).cloned() {
                    self.spare_folders.insert_mut(mount.id, (disk.clone(), mount));
                }
                self.disks.remove_mut(disk);
            }
            Change::Spare(id, Some(folder)) => self.spare_folders.insert_mut(*id, folder.clone()),
            Change::Spare(id, None) => _ = self.spare_folders.remove_mut(id),
            Change::Save { name, parts } => self.save(name, parts)?,
            Change::DropSaved { name, parts } => self.drop_saved(name, parts, now),
            Change::Truncate => {
                self.inserts = QueueSync::default();
                self.parts.clone().iter().try_for_each(|part| self.remove(&part.name, now))?;
                debug_assert!(self.parts.is_empty());
            }
            Change::Lease { write, parts, is_exclusive, moving_to } => self.leases.insert_mut(
                *write,
                Lease {
                    renewed: now,
                    parts: parts.clone(),
                    is_exclusive: *is_exclusive,
                    moving_to: *moving_to,
                },
            ),
            Change::Release(write) => _ = self.leases.remove_mut(write),
            Change::Horizon(horizon) => {
                self.horizon = self.horizon.max(*horizon);
                let live = self
                    .leases
                    .iter()
                    .filter(|(_, lease)| lease.renewed >= *horizon || lease.moving_to.is_some());
                self.leases = live.map(|(write, lease)| (*write, lease.clone())).collect();
                for (writer, _) in self.mark_expiries.clone().iter().filter(|(_, expiry)| *expiry < horizon) {
                    self.writers.remove_mut(writer);
                    self.mark_expiries.remove_mut(writer);
                }
                self.forget_refusals();
            }
            Change::Forget(objects) => {
                for object in objects {
                    if let Some(Outdated { part, .. }) = self.outdated.get(object).cloned() {
                        self.outdated.remove_mut(object);
                        self.record(PartEvent::removed(&part, now));
                    }
                }
            }
        }
        Ok(())
    }
}
