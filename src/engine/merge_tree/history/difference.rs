//! How the parts of one version differ from those of the next, going by the manifests alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{Mask, Part};
use crate::storage::ObjectId;

/// A part before an edit, and what has become of it.
#[derive(Clone, Debug)]
pub(super) struct Pair {
    pub old: Part,
    pub new: Part,
    /// Without it, the two have the same columns, and differ at most in their masks.
    pub touched: Option<Mask>,
}

impl Pair {
    /// Whether each row is in the same place in both. If not, the touched rows have been left out.
    pub fn keeps_places(&self) -> bool {
        self.old.data.rows == self.new.data.rows
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Difference {
    pub pairs: Vec<Pair>,
    /// The parts that are in no pair.
    pub gone: Vec<Part>,
    pub come: Vec<Part>,
}

/// The parts of `own` that `other` does not have as they are.
fn only_in(own: &Manifest, other: &Manifest) -> Vec<Part> {
    let is_shared =
        |part: &&Part| other.parts.get(&part.name).is_some_and(|same| Arc::ptr_eq(&same.data, &part.data));
    own.parts.iter().filter(|part| !is_shared(part)).cloned().collect()
}

impl Difference {
    pub fn between(before: &Manifest, after: &Manifest) -> Self {
        let mut gone = BTreeMap::<ObjectId, Vec<Part>>::new();
        only_in(before, after)
            .into_iter()
            .for_each(|part| gone.entry(part.data.object).or_default().push(part));
        let mut take = |object: ObjectId| {
            gone.get_mut(&object).filter(|parts| !parts.is_empty()).map(|parts| parts.remove(0))
        };
        let mut difference = Self::default();
        for new in only_in(after, before) {
            if let Some(old) = take(new.data.object) {
                difference.pairs.push(Pair { old, new, touched: None });
                continue;
            }
            let touched = new.data.touched.clone();
            match touched.and_then(|touched| Some((take(touched.of)?, touched.rows))) {
                // A row that is masked in a new place cannot be traced to its old one.
                Some((old, _)) if old.data.rows != new.data.rows && new.data.masked_rows() > 0 => {
                    difference.gone.push(old);
                    difference.come.push(new);
                }
                Some((old, touched)) => difference.pairs.push(Pair { old, new, touched: Some(touched) }),
                None => difference.come.push(new),
            }
        }
        difference.gone.extend(gone.into_values().flatten());
        difference
    }

    /// All the parts of the earlier version that have changed.
    pub fn old_parts(&self) -> impl Iterator<Item = &Part> {
        self.pairs.iter().map(|pair| &pair.old).chain(&self.gone)
    }

    pub fn new_parts(&self) -> impl Iterator<Item = &Part> {
        self.pairs.iter().map(|pair| &pair.new).chain(&self.come)
    }

    /// The rows that were added, and those that were removed. A part that is in no pair counts whole.
    pub fn counts(&self) -> (u64, u64) {
        let rows = |parts: &[Part]| parts.iter().map(|part| part.data.live_rows()).sum::<u64>();
        self.pairs.iter().fold((rows(&self.come), rows(&self.gone)), |(added, removed), pair| {
            let updated = pair.touched.as_ref().filter(|_| pair.keeps_places()).map_or(0, |rows| rows.rows);
            let (old, new) = (pair.old.data.live_rows(), pair.new.data.live_rows());
            (added + updated + new.saturating_sub(old), removed + updated + old.saturating_sub(new))
        })
    }
}
