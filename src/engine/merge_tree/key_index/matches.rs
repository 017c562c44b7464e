//! Finds the keys that several parts have, and which of their rows lose. It takes one range of hashes at a time, so that
//! its memory does not grow with the parts.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::reader::KeyIndex;
use crate::engine::merge_tree::part::RowSet;
use crate::engine::merge_tree::unique::Entry;
use crate::error::Result;
use crate::tasks::{compute, spawn};

const PARTS_AT_ONCE: usize = 16;

/// The rows that lose where new parts meet one old part.
#[derive(Clone, Debug, Default)]
pub(crate) struct Losers {
    pub old: RowSet,
    /// For each new part.
    pub new: Vec<RowSet>,
}

fn live_rows(parts: &[KeyIndex]) -> usize {
    parts.iter().map(|part| part.reader.part.data.live_rows() as usize).sum()
}

/// The entries of one range, each with the position of its part. Of one key, the winner is the last.
async fn sorted(parts: &[KeyIndex], range: usize, count: usize) -> Result<Vec<(Entry, usize)>> {
    let reads: Vec<_> = parts.iter().map(|part| part.entries(range, count)).collect();
    let (mut reads, mut all) = (stream::iter(reads).buffered(PARTS_AT_ONCE).enumerate(), vec![]);
    while let Some((part, entries)) = reads.next().await {
        all.extend(entries?.into_iter().map(|entry| (entry, part)));
    }
    // Each segment is in order, and the stable sort merges such runs.
    compute(move || {
        all.sort_by_key(|(entry, part)| (entry.hash, entry.version, *part));
        Ok(all)
    })
    .await
}

fn add(rows: &mut RowSet, entry: &Entry) {
    rows.add(entry.group as usize, [entry.position].into_iter());
}

/// For each of `parts`, which run from the oldest to the newest, its rows that lose to another's.
pub(crate) async fn losers_among(parts: &[KeyIndex], max_entries: usize) -> Result<Vec<RowSet>> {
    let mut losers = vec![RowSet::default(); parts.len()];
    let count = if parts.len() > 1 { live_rows(parts).div_ceil(max_entries) } else { 0 };
    for range in 0..count {
        for pair in
            sorted(parts, range, count).await?.windows(2).filter(|pair| pair[0].0.hash == pair[1].0.hash)
        {
            add(&mut losers[pair[0].1], &pair[0].0);
        }
    }
    Ok(losers)
}

/// For each of the `old` parts, the rows that lose where it meets the `new`.
pub(crate) async fn losers_between(
    new: &[KeyIndex],
    old: &[KeyIndex],
    max_entries: usize,
) -> Result<Vec<Losers>> {
    let mut losers =
        vec![Losers { old: RowSet::default(), new: vec![RowSet::default(); new.len()] }; old.len()];
    // Listing the smaller side lets a large insert catch up with small ones.
    let lists_new = live_rows(new) <= live_rows(old);
    let (listed, searched) = if lists_new { (new, old) } else { (old, new) };
    let count = live_rows(listed).div_ceil(max_entries);
    for range in 0..count {
        let entries = sorted(listed, range, count).await?;
        let hashes: Arc<[u128]> = entries.iter().map(|(entry, _)| entry.hash).collect();
        let find = move |part: KeyIndex| {
            let hashes = Arc::clone(&hashes);
            spawn(async move { part.find(&hashes).await })
        };
        let (mut finds, mut part) = (stream::iter(searched.to_vec()).map(find).buffered(PARTS_AT_ONCE), 0);
        while let Some(found) = finds.try_next().await? {
            for (at, entry) in found {
                let ((new, new_part), (old, old_part)) =
                    if lists_new { (entries[at], (entry, part)) } else { ((entry, part), entries[at]) };
                match new.replaces(&old) {
                    true => add(&mut losers[old_part].old, &old),
                    false => add(&mut losers[old_part].new[new_part], &new),
                }
            }
            part += 1;
        }
    }
    Ok(losers)
}
