//! Matches the names of an input's columns with those that are wanted.

use std::collections::{BTreeMap, BTreeSet};

use super::reader::Reader;
use crate::error::{Result, bail};

/// Without case, and without what stands between words.
fn loosely(name: &str) -> String {
    name.chars().filter(|c| !c.is_whitespace() && !"_-.".contains(*c)).flat_map(char::to_lowercase).collect()
}

impl Reader {
    /// For each name, its position in the structure. Another spelling counts if it fits only one of the columns that
    /// none of `names` spells exactly.
    pub fn positions(&self, names: &[&str]) -> Vec<Option<usize>> {
        let exact: BTreeMap<&str, usize> =
            self.structure.iter().map(|(name, _)| name.as_str()).zip(0..).collect();
        let (given, mut loose) = (BTreeSet::<_>::from_iter(names), BTreeMap::new());
        for (name, position) in exact.iter().filter(|(name, _)| !self.is_projection && !given.contains(name))
        {
            loose.entry(loosely(name)).and_modify(|only| *only = None).or_insert(Some(*position));
        }
        names.iter().map(|name| exact.get(name).copied().or_else(|| *loose.get(&loosely(name))?)).collect()
    }

    /// As [`Self::positions`], with errors and warnings.
    pub fn match_names(&self, names: &[&str]) -> Result<Vec<Option<usize>>> {
        let (positions, mut taken) = (self.positions(names), BTreeSet::new());
        if let Some(twice) = positions.iter().flatten().find(|position| !taken.insert(**position)) {
            bail!(Invalid, "it has two columns named {}", self.structure[*twice].0);
        }
        if !self.is_projection && !names.is_empty() && taken.is_empty() {
            let wanted: Vec<_> = self.structure.iter().map(|(name, _)| name.as_str()).collect();
            bail!(
                Invalid,
                "none of its columns ({:.200}) is among ({:.200})",
                names.join(", "),
                wanted.join(", ")
            );
        }
        names
            .iter()
            .zip(&positions)
            .filter(|(_, position)| position.is_none())
            .try_for_each(|(name, _)| self.skip(name))?;
        Ok(positions)
    }

    pub fn skip(&self, name: &str) -> Result<()> {
        match (self.is_projection, self.settings.input_format_skip_unknown_fields) {
            (true, _) => {}
            (false, true) => self
                .warnings
                .add(format!("the input's column '{name:.100}' matches no column, and was skipped")),
            (false, false) => {
                bail!(Invalid, "its column '{name}' is unknown, and input_format_skip_unknown_fields is off")
            }
        }
        Ok(())
    }
}
