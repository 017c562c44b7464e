//! Where a part's granules, blocks and row groups begin.
//!
//! A granule is what the index can skip. A block is one or more whole granules, and is one Parquet
//! page of each column: what is fetched, decoded and cached. A row group is whole blocks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, bail};
use crate::schema::TableSettings;

/// Small granules share a block until it has this many rows, or this many bytes.
const MIN_BLOCK_ROWS: usize = 1024;
const MIN_BLOCK_BYTES: usize = 1 << 20;

const GROUP_ROWS: u64 = 128 << 10;
const GROUP_BYTES: u64 = 64 << 20;
/// Parquet numbers row groups with 15 bits, and this is half of them.
const PLANNED_GROUPS: u64 = 16 << 10;
const GROUPS_PER_DOUBLING: u64 = 1024;

/// When a row group is full.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupLimit {
    rows: u64,
    bytes: u64,
    groups: u64,
}

impl GroupLimit {
    /// For a part of about this size.
    pub fn new(rows: u64, bytes: u64) -> Self {
        Self {
            rows: GROUP_ROWS.max(rows / PLANNED_GROUPS),
            bytes: GROUP_BYTES.max(bytes / PLANNED_GROUPS),
            groups: 0,
        }
    }

    pub fn is_reached(&self, rows: usize, bytes: usize) -> bool {
        rows as u64 >= self.rows || bytes as u64 >= self.bytes
    }

    /// Rows and bytes both cut groups, and the part may be larger than was said. So past the plan, groups keep growing.
    pub fn count_group(&mut self) {
        self.groups += 1;
        if self.groups >= PLANNED_GROUPS && self.groups.is_multiple_of(GROUPS_PER_DOUBLING) {
            (self.rows, self.bytes) = (self.rows.saturating_mul(2), self.bytes.saturating_mul(2));
        }
    }
}

/// Only the last granule and block of a part can be short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupShape {
    pub rows: usize,
    pub granule_rows: usize,
    pub block_rows: usize,
}

impl GroupShape {
    /// The row group to cut from rows of this size. Unless it `is_last`, it leaves what would not fill
    /// a block.
    pub fn cut(rows: usize, bytes: usize, is_last: bool, settings: &TableSettings) -> Self {
        let row_bytes = bytes.div_ceil(rows.max(1)).max(1);
        let by_bytes = match settings.index_granularity_bytes {
            0 => usize::MAX,
            limit => (limit as usize / row_bytes).max(1),
        };
        let granule_rows = (settings.index_granularity.get() as usize).min(by_bytes);
        let block_rows =
            MIN_BLOCK_ROWS.min(MIN_BLOCK_BYTES.div_ceil(row_bytes)).next_multiple_of(granule_rows);
        Self { rows: if is_last { rows } else { rows - rows % block_rows }, granule_rows, block_rows }
    }

    pub fn blocks(&self) -> usize {
        self.rows.div_ceil(self.block_rows)
    }

    fn granules(&self) -> usize {
        self.rows.div_ceil(self.granule_rows)
    }
}

/// A row group, and the numbers within its part of its first row, granule and block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Group {
    pub shape: GroupShape,
    pub first_row: usize,
    pub first_granule: usize,
    pub first_block: usize,
}

/// Neighbouring granules within one block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub group: usize,
    /// Within the group.
    pub block: usize,
    /// Within the part, as are the rows.
    pub granules: Range<usize>,
    pub rows: Range<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Vec<GroupShape>", into = "Vec<GroupShape>")]
pub(crate) struct Layout {
    pub groups: Vec<Group>,
    pub granules: usize,
    rows: usize,
}

impl TryFrom<Vec<GroupShape>> for Layout {
    type Error = Error;

    fn try_from(shapes: Vec<GroupShape>) -> Result<Self> {
        let is_sound = |shape: &GroupShape| {
            shape.rows > 0 && shape.block_rows > 0 && shape.block_rows.is_multiple_of(shape.granule_rows)
        };
        if shapes.is_empty() || !shapes.iter().all(is_sound) {
            bail!(Corrupt, "its layout has no rows");
        }
        let (mut layout, mut blocks) = (Self { groups: vec![], granules: 0, rows: 0 }, 0);
        for shape in shapes {
            layout.groups.push(Group {
                shape,
                first_row: layout.rows,
                first_granule: layout.granules,
                first_block: blocks,
            });
            layout.rows += shape.rows;
            layout.granules += shape.granules();
            blocks += shape.blocks();
        }
        Ok(layout)
    }
}

impl From<Layout> for Vec<GroupShape> {
    fn from(layout: Layout) -> Self {
        layout.groups.iter().map(|group| group.shape).collect()
    }
}

impl Layout {
    pub fn group_of(&self, granule: usize) -> usize {
        self.groups.partition_point(|group| group.first_granule <= granule) - 1
    }

    /// The granule after the last starts where the part ends.
    fn first_row(&self, granule: usize) -> usize {
        let group = &self.groups[self.group_of(granule)];
        (group.first_row + (granule - group.first_granule) * group.shape.granule_rows).min(self.rows)
    }

    pub fn rows(&self, granules: &Range<usize>) -> Range<usize> {
        debug_assert!(granules.start <= granules.end && granules.end <= self.granules);
        self.first_row(granules.start)..self.first_row(granules.end)
    }

    pub fn granules_of(&self, group: usize) -> Range<usize> {
        let Group { shape, first_granule, .. } = self.groups[group];
        first_granule..first_granule + shape.granules()
    }

    /// Cuts `granules` where blocks begin.
    pub fn pieces(&self, mut granules: Range<usize>) -> impl Iterator<Item = Piece> {
        std::iter::from_fn(move || {
            let group = self.group_of(granules.clone().next()?);
            let Group { shape, first_granule, .. } = self.groups[group];
            let per_block = shape.block_rows / shape.granule_rows;
            let block = (granules.start - first_granule) / per_block;
            let taken = granules.start..granules.end.min(first_granule + (block + 1) * per_block);
            granules.start = taken.end;
            Some(Piece { group, block, rows: self.rows(&taken), granules: taken })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_stop_at_blocks_and_row_groups() {
        let shapes = [(40, 10, 20), (7, 3, 6)].map(|(rows, granule_rows, block_rows)| GroupShape {
            rows,
            granule_rows,
            block_rows,
        });
        let layout = Layout::try_from(shapes.to_vec()).unwrap();
        let found: Vec<_> = layout.pieces(1..7).map(|piece| (piece.group, piece.block, piece.rows)).collect();
        assert_eq!(found, [(0, 0, 10..20), (0, 1, 20..40), (1, 0, 40..46), (1, 1, 46..47)]);
    }

    #[test]
    fn a_huge_part_has_no_more_row_groups_than_parquet_can_number() {
        const ROWS: usize = 4 << 30;
        const ROW_BYTES: usize = 2048;
        for stated_bytes in [0, ROWS * ROW_BYTES] {
            let (mut limit, mut pending) = (GroupLimit::new(ROWS as u64, stated_bytes as u64), 0);
            for _ in 0..ROWS / 4096 {
                pending += 4096;
                if limit.is_reached(pending, pending * ROW_BYTES) {
                    pending -=
                        GroupShape::cut(pending, pending * ROW_BYTES, false, &TableSettings::default()).rows;
                    limit.count_group();
                }
            }
            assert!(limit.groups < i16::MAX as u64, "{} groups", limit.groups);
        }
    }

    #[test]
    fn large_rows_make_short_granules() {
        let settings = TableSettings::default();
        let shape = |rows, bytes| GroupShape::cut(rows, bytes, false, &settings);
        assert_eq!(shape(20_000, 20_000), GroupShape { rows: 16384, granule_rows: 8192, block_rows: 8192 });
        assert_eq!(shape(25, 25 << 20), GroupShape { rows: 20, granule_rows: 10, block_rows: 10 });
        assert_eq!(shape(2, 2 << 30).granule_rows, 1);
    }
}
