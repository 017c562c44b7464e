//! Granules of a part, in the form in which they go to a worker.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::buffer::BooleanBuffer;
use serde::{Deserialize, Serialize};

use super::deal::deal;
use crate::engine::merge_tree::part::{Part, Place, ReadMetrics};
use crate::engine::merge_tree::scan::read::PartRanges;
use crate::engine::merge_tree::table::{Table, open_parts};
use crate::error::{Result, bail};
use crate::storage::envelope;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Bits(#[serde(with = "envelope::base64")] Bytes);

/// A part names its files by ids alone, so it cannot point outside its table's folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct SharedRanges {
    pub part: Part,
    place: Place,
    granules: Vec<Range<usize>>,
    matched: BTreeMap<usize, Bits>,
    settled: Vec<usize>,
}

impl SharedRanges {
    pub fn of(ranges: &PartRanges) -> Self {
        let bits = |group| Some((group, Bits(ranges.matched.get(&group)?.sliced().to_vec().into())));
        Self {
            part: ranges.reader.part.clone(),
            place: ranges.place,
            granules: ranges.granules.clone(),
            matched: ranges.groups().into_iter().filter_map(bits).collect(),
            settled: ranges.settled.clone(),
        }
    }

    /// For each worker, its row groups of `parts`.
    pub fn split(parts: &[Arc<PartRanges>], workers: &[u64]) -> Vec<Vec<Self>> {
        let (mut pieces, mut contents) = (vec![], vec![]);
        for (at, part) in parts.iter().enumerate() {
            let (layout, all) = (&part.reader.meta.layout, Vec::from_iter(part.pieces()));
            for group in all.chunk_by(|a, b| a.group == b.group) {
                let granules = group.chunk_by(|a, b| a.granules.end == b.granules.start);
                let granules: Vec<_> =
                    granules.map(|run| run[0].granules.start..run[run.len() - 1].granules.end).collect();
                let rows = granules.iter().map(|granules| layout.rows(granules).len()).sum();
                pieces.push((format!("{} {}", part.reader.part.data.object, group[0].group), rows));
                contents.push((at, granules));
            }
        }
        let mut shares = vec![BTreeMap::<usize, Vec<_>>::new(); workers.len()];
        for (worker, (part, granules)) in deal(&pieces, workers).into_iter().zip(contents) {
            shares[worker].entry(part).or_default().extend(granules);
        }
        let ranges =
            |(at, granules): (usize, _)| Self::of(&PartRanges { granules, ..parts[at].as_ref().clone() });
        shares.into_iter().map(|share| share.into_iter().map(ranges).collect()).collect()
    }

    /// `own` gives this process's copy of a part, which keeps its metadata from one query to the next.
    pub async fn open(
        all: &[Self],
        table: &Table,
        own: &(impl Fn(&Part) -> Option<Part> + Sync),
        is_cached: bool,
        metrics: &ReadMetrics,
    ) -> Result<Vec<PartRanges>> {
        let parts =
            all.iter().map(|shared| own(&shared.part).unwrap_or_else(|| shared.part.clone())).collect();
        let mut opened = vec![];
        for (shared, reader) in all.iter().zip(open_parts(table, parts, is_cached, metrics).await?) {
            let layout = &reader.meta.layout;
            let rows = |(group, bits): (&usize, &Bits)| {
                let rows = layout
                    .groups
                    .get(*group)
                    .map(|group| group.shape.rows)
                    .filter(|rows| *rows <= 8 * bits.0.len())?;
                Some((*group, BooleanBuffer::new(bits.0.clone().into(), 0, rows)))
            };
            let are_inside =
                shared.granules.iter().all(|range| range.start < range.end && range.end <= layout.granules);
            let (Some(matched), true) = (shared.matched.iter().map(rows).collect(), are_inside) else {
                bail!(Invalid, "the plan names rows that part {} does not have", shared.part.name);
            };
            let (granules, settled) = (shared.granules.clone(), shared.settled.clone());
            opened.push(PartRanges { reader, place: shared.place, granules, matched, settled });
        }
        Ok(opened)
    }
}
