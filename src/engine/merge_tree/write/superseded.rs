//! Works out the rows that an edit must mask for each unique key to be left with one.
//!
//! There are two kinds. A new part's rows and the table's meet, and one of each pair loses. And a merge, mutation or move has
//! copied rows that an upsert has masked since, which must be masked in the copy too.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::lifecycle::Write;
use super::sizes::WriteSizes;
use crate::engine::merge_tree::key_index::{KeyIndex, Losers, losers_among, losers_between};
use crate::engine::merge_tree::manifest::{Change, Manifest, Masked};
use crate::engine::merge_tree::part::{Mask, Part, PartData, PartName, RowSet};
use crate::error::Result;
use crate::storage::ObjectId;

/// The masked rows that a table's log lists, at most. They take about two bytes each, in every checkpoint.
const MAX_LISTED_ROWS: u64 = 128 << 10;

/// It remembers what it has searched, so that after a lost race it searches only what has changed.
pub(super) struct Search<'a> {
    write: &'a Write,
    /// The parts that the edit replaces, as they were read.
    sources: BTreeMap<PartName, Part>,
    /// The same, as they were when their masks were last carried over.
    carried_from: BTreeMap<PartName, Part>,
    /// By the revision of the copy.
    carried: BTreeMap<ObjectId, RowSet>,
    /// The revisions of the new parts. The next two hold for these.
    new: Vec<ObjectId>,
    among_new: Vec<RowSet>,
    /// For each old part, with the part as it was searched.
    against_old: BTreeMap<PartName, (Arc<PartData>, Losers)>,
}

/// Each part that `change` puts in place of others, with those.
fn replacements(change: &Change) -> Vec<(&[PartName], &Arc<PartData>)> {
    match change {
        Change::Merge { sources, result: Some(result) } => vec![(sources, result)],
        Change::Mutate { changed, .. } => {
            changed.iter().filter_map(|(old, new)| Some((std::slice::from_ref(old), new.as_ref()?))).collect()
        }
        Change::Move(old, new) => vec![(std::slice::from_ref(old), new)],
        _ => vec![],
    }
}

fn mask_object(part: &PartData) -> Option<ObjectId> {
    part.mask.as_ref().map(|mask| mask.object)
}

/// The parts whose masked rows are to leave the log for masks. `listed` has how many the log would list of each.
fn overflowing(mut listed: Vec<(u64, &PartName)>) -> Vec<&PartName> {
    let mut total: u64 = listed.iter().map(|(rows, _)| rows).sum();
    if total <= MAX_LISTED_ROWS {
        return vec![];
    }
    listed.sort();
    let mut chosen = vec![];
    while total > MAX_LISTED_ROWS / 2
        && let Some((rows, name)) = listed.pop()
    {
        total -= rows;
        chosen.push(name);
    }
    chosen
}

impl<'a> Search<'a> {
    pub fn new(write: &'a Write, sources: Vec<Part>) -> Self {
        let sources: BTreeMap<_, _> = sources.into_iter().map(|part| (part.name.clone(), part)).collect();
        Self {
            write,
            carried_from: sources.clone(),
            sources,
            carried: BTreeMap::new(),
            new: vec![],
            among_new: vec![],
            against_old: BTreeMap::new(),
        }
    }

    /// What must follow `changes` in an edit of `state`.
    pub async fn run(&mut self, state: &Manifest, changes: &[Change]) -> Result<Found> {
        let mut after = state.clone();
        changes.iter().try_for_each(|change| after.change(change, self.write.started()))?;
        let mut found = Found { after, rows: BTreeMap::new(), lost_masks: vec![] };
        for (sources, copy) in changes.iter().flat_map(replacements) {
            let is_copy = |part: &&Part| part.data.revision() == copy.revision();
            let Some(copy) = found.after.parts.iter().find(is_copy).cloned() else { continue };
            for now in sources.iter().filter_map(|name| state.parts.get(name)) {
                self.carry_over(now, &copy, &mut found).await?;
            }
        }
        let (mut new, old): (Vec<_>, _) =
            found.after.parts.iter().cloned().partition(|part| part.name.min_block > state.last_block);
        if !new.is_empty() {
            new.sort_by_key(|part| part.name.min_block);
            self.meet(new, old, &mut found).await?;
        }
        Ok(found)
    }

    /// What must be masked if any of the parts of `state` may have any key.
    pub async fn run_on_all(&mut self, state: &Manifest) -> Result<Found> {
        let mut found = Found { after: state.clone(), rows: BTreeMap::new(), lost_masks: vec![] };
        let mut parts: Vec<_> = state.parts.iter().cloned().collect();
        parts.sort_by_key(|part| part.name.max_block);
        self.meet(parts, vec![], &mut found).await.map(|()| found)
    }

    /// Masks in `copy` the rows that have been masked in a source, which is `now` what it is.
    async fn carry_over(&mut self, now: &Part, copy: &Part, found: &mut Found) -> Result<()> {
        let Some((read, last)) = self.sources.get(&now.name).zip(self.carried_from.get(&now.name)) else {
            return Ok(());
        };
        let rows = self.carried.entry(copy.data.revision()).or_default();
        if now.data.masked_rows() != last.data.masked_rows() {
            let indexes =
                KeyIndex::open(&self.write.table, vec![last.clone(), now.clone(), copy.clone()]).await?;
            let [earlier, all] = [0, 1].map(|at| indexes[at].reader.deleted.clone().unwrap_or_default());
            let (late, mut hashes) = (all.without(Some(&earlier)), vec![]);
            let mut groups = Vec::from_iter(late.groups()).into_iter();
            while let Some(group) = groups.next() {
                hashes.extend(indexes[1].hashes_at(&late, group).await?);
                if groups.len() == 0 || hashes.len() >= WriteSizes::of(self.write).key_entries() {
                    hashes.sort_unstable();
                    rows.add_all(
                        &indexes[2].find(&hashes).await?.iter().map(|(_, entry)| entry.place()).collect(),
                    );
                    hashes.clear();
                }
            }
        }
        // Files that the source has let go of may be collected, so the copy cannot go on sharing them.
        if now.data.masked_rows() != read.data.masked_rows()
            || mask_object(&now.data) != mask_object(&read.data)
        {
            found.rows.entry(copy.name.clone()).or_default().add_all(rows);
            if mask_object(&copy.data).is_some_and(|own| {
                Some(own) == mask_object(&read.data) && Some(own) != mask_object(&now.data)
            }) {
                found.lost_masks.push(copy.name.clone());
            }
        }
        self.carried_from.insert(now.name.clone(), now.clone());
        Ok(())
    }

    /// `new` are in order.
    async fn meet(&mut self, new: Vec<Part>, old: Vec<Part>, found: &mut Found) -> Result<()> {
        let (table, max_entries) = (&self.write.table, WriteSizes::of(self.write).key_entries());
        let indexes = KeyIndex::open(table, new.clone()).await?;
        let revisions: Vec<_> = new.iter().map(|part| part.data.revision()).collect();
        if revisions != self.new {
            self.among_new = losers_among(&indexes, max_entries).await?;
            (self.new, self.against_old) = (revisions, BTreeMap::new());
        }
        // An old row that has been masked since no longer beats a new one.
        let is_known = |part: &Part| {
            self.against_old.get(&part.name).is_some_and(|(then, losers)| {
                then.revision() == part.data.revision()
                    && (then.masked_rows() == part.data.masked_rows()
                        || losers.new.iter().all(RowSet::is_empty))
            })
        };
        let unknown: Vec<_> = old.iter().filter(|part| !is_known(part)).cloned().collect();
        let losers =
            losers_between(&indexes, &KeyIndex::open(table, unknown.clone()).await?, max_entries).await?;
        self.against_old
            .extend(unknown.into_iter().zip(losers).map(|(part, losers)| (part.name, (part.data, losers))));

        new.iter().zip(&self.among_new).for_each(|(part, rows)| found.add(part, rows));
        for part in &old {
            let (_, losers) = &self.against_old[&part.name];
            found.add(part, &losers.old);
            new.iter().zip(&losers.new).for_each(|(part, rows)| found.add(part, rows));
        }
        Ok(())
    }
}

/// The rows to mask.
pub(super) struct Found {
    /// The state without that.
    after: Manifest,
    /// Some of them may be masked already.
    rows: BTreeMap<PartName, RowSet>,
    /// The parts that need masks of their own in any case.
    lost_masks: Vec<PartName>,
}

impl Found {
    fn add(&mut self, part: &Part, rows: &RowSet) {
        if !rows.is_empty() {
            self.rows.entry(part.name.clone()).or_default().add_all(rows);
        }
    }

    /// Writes the masks that are needed, and gives the changes.
    pub async fn changes(&self, write: &Write) -> Result<Vec<Change>> {
        let listed = self.after.parts.iter().map(|part| {
            let earlier = part.data.superseded.as_ref().map_or(0, |earlier| earlier.rows.len());
            (earlier + self.rows.get(&part.name).map_or(0, RowSet::len), &part.name)
        });
        let mut masked = if self.rows.is_empty() { vec![] } else { overflowing(listed.collect()) };
        masked.extend(&self.lost_masks);

        let change = async |part: &Part| {
            let (table, none) = (&write.table, RowSet::default());
            let earlier = part.deleted(&table.folder_of(part)?, &table.environment.budget.metadata).await?;
            let mut rows = self.rows.get(&part.name).unwrap_or(&none).without(earlier.as_deref());
            let rows = if masked.contains(&&part.name) {
                earlier.iter().for_each(|earlier| rows.add_all(earlier));
                Masked::All(Mask::write(&write.beside(&part.data)?, &part.data, Arc::new(rows)).await?)
            } else {
                Masked::More(Arc::new(rows))
            };
            Ok(Change::Supersede { part: part.name.clone(), rows, leftovers: write.new_object() })
        };
        let parts = self
            .after
            .parts
            .iter()
            .filter(|part| self.rows.contains_key(&part.name) || masked.contains(&&part.name));
        futures::future::try_join_all(Vec::from_iter(parts.map(&change))).await
    }
}
