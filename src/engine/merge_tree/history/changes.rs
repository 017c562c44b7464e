//! The rows that one edit deleted and inserted.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::difference::{Difference, Pair};
use super::operation::{Effect, Operation};
use super::slice::Slice;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{Part, RowSet};
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::write::WriteSizes;
use crate::error::Result;
use crate::schema::Definition;
use crate::storage::Step;

#[derive(Clone, Debug)]
pub(super) struct ChangedParts {
    pub version: u64,
    pub difference: Difference,
    effect: Effect,
    /// Before the edit, and after it.
    definitions: [Arc<Definition>; 2],
}

/// The deleted rows, and the inserted.
type Sides = [Vec<Slice>; 2];

/// Of rows with their hashes and sides, those that no equal row on the other side cancels.
fn uncancelled<T: Ord + Copy>(mut rows: Vec<(u128, usize, T)>) -> Vec<(usize, T)> {
    rows.sort_unstable();
    let rest = |equal: &[(u128, usize, T)]| {
        let deleted = equal.partition_point(|(_, side, _)| *side == 0);
        let pairs = deleted.min(equal.len() - deleted);
        Vec::from_iter(equal[pairs..equal.len() - pairs].iter().map(|(_, side, row)| (*side, *row)))
    };
    rows.chunk_by(|a, b| a.0 == b.0).flat_map(rest).collect()
}

/// Leaves out the rows that are on both sides.
async fn cancel(sides: &mut Sides, target: &Arc<Definition>) -> Result<()> {
    let mut all = vec![];
    for (side, slices) in sides.iter().enumerate() {
        for (at, slice) in slices.iter().enumerate() {
            let rows = slice.hashed(target).await?.into_iter();
            all.extend(rows.map(|(hash, group, position)| (hash, side, (at as u32, group as u32, position))));
        }
    }
    let mut left = BTreeMap::<_, Vec<_>>::new();
    for (side, (at, group, position)) in uncancelled(all) {
        left.entry((side, at as usize)).or_default().push((group as usize, position));
    }
    for (side, slices) in sides.iter_mut().enumerate() {
        for (at, slice) in slices.iter_mut().enumerate() {
            slice.rows = Some(left.remove(&(side, at)).into_iter().flatten().collect());
        }
    }
    Ok(())
}

impl ChangedParts {
    /// `None` if no row has changed.
    pub fn of(step: &Step<Manifest>) -> Option<Self> {
        let effect = Some(Operation::of(&step.edit).effect).filter(|effect| *effect != Effect::None)?;
        let definitions = [step.before.definition.clone()?, step.after.definition.clone()?];
        Some(Self {
            version: step.commit.number,
            difference: Difference::between(&step.before, &step.after),
            effect,
            definitions,
        })
    }

    /// The rows are told apart by the columns of `target`.
    pub async fn rows(&self, table: &Arc<Table>, target: &Arc<Definition>) -> Result<Sides> {
        let tables = [table.under(&self.definitions[0])?, table.under(&self.definitions[1])?];
        let mut sides = Sides::default();
        for pair in &self.difference.pairs {
            sides.iter_mut().zip(of_pair(&tables, pair).await?).for_each(|(side, slice)| side.push(slice));
        }
        let mut partitions = BTreeMap::<_, [Vec<&Part>; 2]>::new();
        for (side, parts) in [&self.difference.gone, &self.difference.come].into_iter().enumerate() {
            parts
                .iter()
                .for_each(|part| partitions.entry(&part.name.partition_id).or_default()[side].push(part));
        }
        for parts in partitions.into_values() {
            let mut own = Sides::default();
            for side in [0, 1] {
                for part in &parts[side] {
                    own[side].push(Slice::whole(&tables[side], part).await?);
                }
            }
            // With too many rows to compare, those that stay are given as deleted and inserted again.
            let rows: u64 = parts.iter().flatten().map(|part| part.data.live_rows()).sum();
            let fits = rows as usize <= 4 * WriteSizes::new(table, None).key_entries();
            if self.effect == Effect::Rewrites && fits && own.iter().all(|side| !side.is_empty()) {
                cancel(&mut own, target).await?;
            }
            sides.iter_mut().zip(own).for_each(|(side, slices)| side.extend(slices));
        }
        sides
            .iter_mut()
            .for_each(|side| side.retain(|slice| !slice.rows.as_ref().is_some_and(RowSet::is_empty)));
        Ok(sides)
    }
}

async fn of_pair(tables: &[Arc<Table>; 2], pair: &Pair) -> Result<[Slice; 2]> {
    let (mut old, mut new) =
        (Slice::whole(&tables[0], &pair.old).await?, Slice::whole(&tables[1], &pair.new).await?);
    let touched = match &pair.touched {
        Some(rows) => {
            pair.new.rows_of(rows, &new.part.reader().data, &tables[1].environment.budget.metadata).await?
        }
        None => Arc::default(),
    };
    let [old_mask, new_mask] = [&old, &new].map(|slice| slice.part.reader().deleted.clone());
    // A row has left a side if it is live there, and has been touched or is masked on the other.
    let changed = |own: &Option<Arc<RowSet>>, other: &Option<Arc<RowSet>>| {
        let mut rows = RowSet::clone(&touched);
        other.iter().for_each(|other| rows.add_all(other));
        rows.without(own.as_deref())
    };
    old.rows = Some(changed(&old_mask, &new_mask));
    new.rows = Some(if pair.keeps_places() { changed(&new_mask, &old_mask) } else { RowSet::default() });
    Ok([old, new])
}
