//! Saved parts, which are kept outside the table: the detached and the frozen.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::state::{Manifest, Outdated, SavedParts};
use crate::engine::merge_tree::part::{Part, PartName};
use crate::error::Result;
use crate::schema::Definition;
use crate::storage::Millis;

impl Manifest {
    /// The parts that are frozen as `name`, or else the detached ones, from the oldest.
    pub fn saved_parts(&self, name: Option<&str>) -> Vec<(&Part, &Arc<Definition>)> {
        let saved = self.saved.iter().filter(|set| set.name.as_deref() == name);
        let mut parts: Vec<_> =
            saved.flat_map(|set| set.parts.iter().map(|part| (part, &set.definition))).collect();
        parts.sort_by_key(|(part, _)| *part);
        parts
    }

    pub(super) fn save(&mut self, name: &Option<String>, names: &[PartName]) -> Result<()> {
        let parts = names.iter().map(|name| self.part(name)).collect::<Result<_>>()?;
        self.saved.push(Arc::new(SavedParts {
            name: name.clone(),
            definition: self.current_definition()?,
            parts,
        }));
        if name.is_none() {
            names.iter().for_each(|name| _ = self.parts.remove_mut(name));
            self.forget_inserts(names);
        }
        Ok(())
    }

    pub(super) fn drop_saved(&mut self, name: &Option<String>, names: &[PartName], now: Millis) {
        let active: BTreeSet<_> = self.parts.iter().map(|part| part.data.revision()).collect();
        let names: BTreeSet<_> = names.iter().collect();
        for set in self.saved.iter_mut().filter(|set| set.name == *name) {
            for part in Arc::make_mut(set).parts.extract_if(.., |part| names.contains(&part.name)) {
                if !active.contains(&part.data.revision()) {
                    self.outdated.insert_mut(part.data.revision(), Outdated { part, removed: now });
                }
            }
        }
        self.saved.retain(|set| !set.parts.is_empty());
    }
}
