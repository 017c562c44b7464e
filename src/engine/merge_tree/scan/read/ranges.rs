//! The granules of a part that a scan reads.

use std::collections::BTreeMap;
use std::ops::Range;

use datafusion::arrow::buffer::BooleanBuffer;

use crate::engine::merge_tree::part::{PartReader, Piece, Place, RowSet};

/// The granules of a part that pruning has left.
#[derive(Clone, Debug)]
pub(crate) struct PartRanges {
    pub reader: PartReader,
    pub place: Place,
    pub granules: Vec<Range<usize>>,
    /// For some row groups, the only rows that indexes have left.
    pub matched: BTreeMap<usize, BooleanBuffer>,
    /// The filters that those rows are known to pass.
    pub settled: Vec<usize>,
}

impl PartRanges {
    pub fn whole(reader: PartReader, place: Place) -> Self {
        Self {
            granules: std::iter::once(0..reader.meta.layout.granules).collect(),
            reader,
            place,
            matched: BTreeMap::new(),
            settled: vec![],
        }
    }

    /// Whether its ranges are in order, apart, not empty, and inside the part. Each step of pruning leaves them so.
    pub fn is_sound(&self) -> bool {
        let is_inside =
            |range: &Range<usize>| !range.is_empty() && range.end <= self.reader.meta.layout.granules;
        self.granules.iter().all(is_inside) && self.granules.is_sorted_by(|a, b| a.end <= b.start)
    }

    /// The row groups that it has granules of.
    pub fn groups(&self) -> Vec<usize> {
        let layout = &self.reader.meta.layout;
        let mut groups: Vec<_> = self
            .granules
            .iter()
            .flat_map(|range| layout.group_of(range.start)..=layout.group_of(range.end - 1))
            .collect();
        groups.dedup();
        groups
    }

    /// Keeps only `rows` of each of its `groups`.
    pub fn narrow(&mut self, groups: &[usize], rows: Vec<BooleanBuffer>) {
        let (layout, mut kept) = (&self.reader.meta.layout, Vec::<Range<usize>>::new());
        let mut matched: BTreeMap<_, _> = groups
            .iter()
            .zip(rows)
            .map(|(group, rows)| {
                (*group, self.matched.get(group).map_or(rows.clone(), |earlier| earlier & &rows))
            })
            .collect();
        matched.retain(|_, rows| rows.set_indices().next().is_some());
        for granule in self.granules.iter().cloned().flatten() {
            let group = layout.group_of(granule);
            let Some(found) = matched.get(&group) else { continue };
            let rows = layout.rows(&(granule..granule + 1));
            match (
                found.slice(rows.start - layout.groups[group].first_row, rows.len()).set_indices().next(),
                kept.last_mut(),
            ) {
                (None, _) => {}
                (_, Some(last)) if last.end == granule => last.end += 1,
                _ => kept.push(granule..granule + 1),
            }
        }
        (self.granules, self.matched) = (kept, matched);
    }

    /// Keeps only `rows`.
    pub fn keep(&mut self, rows: &RowSet) {
        let all = &self.reader.meta.layout.groups;
        let flags = |group: usize| Some((group, rows.among(group, 0..all.get(group)?.shape.rows)?));
        let (groups, flags): (Vec<_>, _) = rows.groups().filter_map(flags).unzip();
        let of_groups = groups.iter().map(|group| self.reader.meta.layout.granules_of(*group));
        let within = |group: Range<usize>| {
            self.granules.iter().map(move |own| own.start.max(group.start)..own.end.min(group.end))
        };
        self.granules = of_groups.flat_map(within).filter(|range| !range.is_empty()).collect();
        self.narrow(&groups, flags);
    }

    pub fn pieces(&self) -> impl Iterator<Item = Piece> {
        self.granules.iter().flat_map(|range| self.reader.meta.layout.pieces(range.clone()))
    }

    pub fn rows(&self) -> usize {
        self.granules.iter().map(|granules| self.reader.meta.layout.rows(granules).len()).sum()
    }
}
