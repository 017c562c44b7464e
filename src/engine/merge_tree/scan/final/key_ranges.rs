//! Cuts the granules that FINAL reads into those that need no merging, and ranges of keys that do.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::concat;
use datafusion::arrow::row::Rows;

use crate::engine::merge_tree::fold::Bounds;
use crate::engine::merge_tree::scan::read::{PartRanges, Reading, merge_task_rows};
use crate::engine::merge_tree::write::WriteSizes;
use crate::error::Result;
use crate::schema::Key;

/// A shorter run is not worth taking out of a merge.
const MIN_LONE_ROWS: usize = 8192;

/// The rows of some parts whose keys are within `bounds`.
#[derive(Debug)]
pub(crate) struct KeyRange {
    pub parts: Vec<Arc<PartRanges>>,
    pub bounds: Bounds,
}

impl KeyRange {
    /// What merging it takes, as one of so many `streams`.
    pub fn held_bytes(&self, reading: &Reading, streams: usize, sizes: WriteSizes) -> usize {
        let task_rows =
            |part: &PartRanges| merge_task_rows(&part.reader.part, self.parts.len() * streams, sizes);
        self.parts.iter().map(|part| part.held_bytes(reading, task_rows(part))).sum()
    }
}

#[derive(Clone, Copy)]
struct Granule {
    part: usize,
    number: usize,
    rows: usize,
    /// Where its first key is among all the indexes. The next is no less than its last.
    key: usize,
}

/// The granules of some parts, and the rows of all their primary indexes.
struct Keyed {
    /// For each element, such that they ascend.
    values: Vec<ArrayRef>,
    keys: Rows,
    granules: Vec<Granule>,
}

impl Keyed {
    /// `None` without parts, or without a primary key.
    fn of(parts: &[&PartRanges], key: &Key) -> Result<Option<Self>> {
        let indexes = parts.iter().map(|part| part.reader.meta.index.as_ref()).collect::<Option<Vec<_>>>();
        let Some(indexes) = indexes.filter(|indexes| !indexes.is_empty()) else { return Ok(None) };
        let element =
            |at: usize| concat(&indexes.iter().map(|index| index.columns()[at].as_ref()).collect::<Vec<_>>());
        let values =
            key.ascending((0..indexes[0].columns().len()).map(element).collect::<Result<_, _>>()?)?;
        let (keys, mut granules, mut first_key) = (Key::comparable(&values)?, vec![], 0);
        for (part, ranges) in parts.iter().enumerate() {
            let layout = &ranges.reader.meta.layout;
            let granule = |number| Granule {
                part,
                number,
                rows: layout.rows(&(number..number + 1)).len(),
                key: first_key + number,
            };
            granules.extend(ranges.granules.iter().cloned().flatten().map(granule));
            first_key += layout.granules + 1;
        }
        Ok(Some(Self { values, keys, granules }))
    }
}

/// The granules of `parts` that may have a key which `found` has too.
pub(super) fn sharing_keys(
    parts: Vec<PartRanges>,
    found: &[PartRanges],
    key: &Key,
) -> Result<Vec<PartRanges>> {
    let Some(Keyed { keys, granules, .. }) = Keyed::of(&Vec::from_iter(parts.iter().chain(found)), key)?
    else {
        return Ok(parts);
    };
    let (own, found) = granules.split_at(granules.partition_point(|granule| granule.part < parts.len()));
    let ends = |granule: &Granule| (keys.row(granule.key), keys.row(granule.key + 1));
    // By their first keys, each with the furthest key that it or an earlier one reaches.
    let mut reach: Vec<_> = found.iter().map(ends).collect();
    reach.sort();
    (1..reach.len()).for_each(|at| reach[at].1 = reach[at].1.max(reach[at - 1].1));
    let shares = |granule: &Granule| {
        let (first, last) = ends(granule);
        reach[..reach.partition_point(|(start, _)| *start <= last)]
            .last()
            .is_some_and(|(_, end)| *end >= first)
    };
    Ok(with_granules(&parts, own.iter().copied().filter(shares)))
}

fn with_granules(parts: &[PartRanges], granules: impl Iterator<Item = Granule>) -> Vec<PartRanges> {
    let mut ranges = vec![Vec::<Range<usize>>::new(); parts.len()];
    for Granule { part, number, .. } in granules {
        match ranges[part].last_mut().filter(|last| last.end == number) {
            Some(last) => last.end += 1,
            None => ranges[part].push(number..number + 1),
        }
    }
    let part = |(part, granules): (&PartRanges, Vec<_>)| {
        (!granules.is_empty()).then(|| PartRanges { granules, ..part.clone() })
    };
    let parts: Vec<_> = parts.iter().zip(ranges).filter_map(part).collect();
    debug_assert!(parts.iter().all(PartRanges::is_sound));
    parts
}

/// Whether another part may have a key of each granule.
fn overlaps(granules: &[Granule], keys: &Rows) -> Vec<bool> {
    let mut order = Vec::from_iter(0..granules.len());
    order.sort_by_key(|at| keys.row(granules[*at].key));
    let (mut found, mut open) = (vec![false; granules.len()], Vec::<usize>::new());
    // The granule that reaches furthest, and the one that does among the other parts.
    let mut reach: [Option<Granule>; 2] = [None; 2];
    for at in order {
        let (granule, end) = (granules[at], |granule: &Granule| keys.row(granule.key + 1));
        let start = keys.row(granule.key);
        found[at] = reach.iter().flatten().any(|other| other.part != granule.part && end(other) >= start);
        // Those that are still open are all of one part.
        if open.first().is_some_and(|first| granules[*first].part != granule.part) {
            open.drain(..).for_each(|other| found[other] |= end(&granules[other]) >= start);
        }
        open.push(at);
        let mut furthest: Vec<_> = reach.into_iter().flatten().chain([granule]).collect();
        furthest.sort_by_key(|granule| std::cmp::Reverse(end(granule)));
        reach = [Some(furthest[0]), furthest.iter().copied().find(|other| other.part != furthest[0].part)];
    }
    found
}

/// The granules to read as they are, and key ranges of about `range_rows`. `parts` can replace each other's rows.
/// If there `are_others` besides them, everything is merged.
pub(super) fn cut(
    parts: Vec<PartRanges>,
    key: &Key,
    are_others: bool,
    range_rows: usize,
) -> Result<(Vec<PartRanges>, Vec<KeyRange>)> {
    let is_folded = |part: &PartRanges| part.reader.part.data.is_folded && !are_others;
    if parts.len() <= 1 && parts.iter().all(is_folded) && !are_others {
        return Ok((parts, vec![]));
    }
    let Some(Keyed { values, keys, granules }) = Keyed::of(&Vec::from_iter(&parts), key)? else {
        return Ok((
            vec![],
            vec![KeyRange { parts: parts.into_iter().map(Arc::new).collect(), bounds: [None, None] }],
        ));
    };

    let flagged: Vec<_> = granules
        .iter()
        .zip(overlaps(&granules, &keys))
        .map(|(granule, overlaps)| (*granule, !overlaps && is_folded(&parts[granule.part])))
        .collect();
    let (are_all_lone, mut lone, mut merged) = (flagged.iter().all(|(_, is_lone)| *is_lone), vec![], vec![]);
    for run in flagged.chunk_by(|a, b| (a.0.part, a.1) == (b.0.part, b.1)) {
        let is_lone = are_all_lone
            || (run[0].1 && run.iter().map(|(granule, _)| granule.rows).sum::<usize>() >= MIN_LONE_ROWS);
        if is_lone { &mut lone } else { &mut merged }.extend(run.iter().map(|(granule, _)| *granule));
    }

    let (mut by_key, mut cuts, mut rows) = (merged.clone(), vec![None], 0);
    by_key.sort_by_key(|granule| keys.row(granule.key));
    for granule in by_key {
        if rows >= range_rows
            && cuts[cuts.len() - 1].is_none_or(|last| keys.row(last) < keys.row(granule.key))
        {
            cuts.push(Some(granule.key));
            rows = 0;
        }
        rows += granule.rows;
    }
    cuts.push(None);
    let key_range = |ends: &[Option<usize>]| {
        let is_inside = |granule: &Granule| {
            ends[0].is_none_or(|low| keys.row(granule.key + 1) >= keys.row(low))
                && ends[1].is_none_or(|high| keys.row(granule.key) < keys.row(high))
        };
        let bounds = [ends[0], ends[1]]
            .map(|end| end.map(|key| values.iter().map(|element| element.slice(key, 1)).collect()));
        KeyRange {
            parts: with_granules(&parts, merged.iter().copied().filter(is_inside))
                .into_iter()
                .map(Arc::new)
                .collect(),
            bounds,
        }
    };
    let key_ranges = cuts
        .windows(2)
        .map(key_range)
        .filter(|key_range| are_others || !key_range.parts.is_empty())
        .collect();
    Ok((with_granules(&parts, lone.into_iter()), key_ranges))
}
