//! Some of a part's rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::OnceLock;

use datafusion::arrow::array::BooleanBufferBuilder;
use datafusion::arrow::buffer::BooleanBuffer;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use crate::storage::envelope;

/// For each row group that has any, their positions in it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RowSet(BTreeMap<usize, Positions>);

/// Stored in Roaring's portable format. If they are many, a flag for each row that is not among them is kept too.
#[derive(Clone, Debug, Default)]
struct Positions(RoaringBitmap, OnceLock<BooleanBuffer>);

/// With fewer positions, making the flags for each scan costs little.
const MIN_FLAGGED: u64 = 512;

impl Positions {
    fn of(positions: RoaringBitmap) -> Self {
        Self(positions, OnceLock::new())
    }

    fn changed(&mut self) -> &mut RoaringBitmap {
        self.1.take();
        &mut self.0
    }
}

impl Serialize for Positions {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let (mut compact, mut bytes) = (self.0.clone(), vec![]);
        compact.optimize();
        compact.serialize_into(&mut bytes).map_err(serde::ser::Error::custom)?;
        envelope::base64::serialize(&bytes.into(), to)
    }
}

impl<'a> Deserialize<'a> for Positions {
    fn deserialize<D: serde::Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        RoaringBitmap::deserialize_from(&envelope::base64::deserialize(from)?[..])
            .map(Self::of)
            .map_err(serde::de::Error::custom)
    }
}

impl RowSet {
    pub fn len(&self) -> u64 {
        self.0.values().map(|positions| positions.0.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.values().all(|positions| positions.0.is_empty())
    }

    pub fn has(&self, group: usize, position: u32) -> bool {
        self.0.get(&group).is_some_and(|positions| positions.0.contains(position))
    }

    pub fn groups(&self) -> impl Iterator<Item = usize> {
        self.0.keys().copied()
    }

    pub fn positions(&self, group: usize) -> impl Iterator<Item = u32> {
        self.0.get(&group).into_iter().flat_map(|positions| &positions.0)
    }

    pub fn without(&self, other: Option<&Self>) -> Self {
        let rest = |(group, own): (&usize, &Positions)| {
            let rest = other
                .and_then(|other| other.0.get(group))
                .map_or_else(|| own.0.clone(), |theirs| &own.0 - &theirs.0);
            (!rest.is_empty()).then_some((*group, Positions::of(rest)))
        };
        Self(self.0.iter().filter_map(rest).collect())
    }

    /// Roughly what it takes in memory.
    pub fn bytes(&self) -> usize {
        const GROUP_BYTES: usize = 128;
        let flags = |rows: &RoaringBitmap| {
            rows.max().filter(|_| rows.len() >= MIN_FLAGGED).map_or(0, |last| last as usize / 8)
        };
        self.0
            .values()
            .map(|positions| GROUP_BYTES + positions.0.serialized_size() + flags(&positions.0))
            .sum()
    }

    pub fn add(&mut self, group: usize, positions: impl Iterator<Item = u32>) {
        self.0.entry(group).or_default().changed().extend(positions);
    }

    pub fn add_all(&mut self, other: &Self) {
        other.0.iter().for_each(|(group, more)| *self.0.entry(*group).or_default().changed() |= &more.0);
    }

    /// Which of the `rows` of a group of `size` it lacks. `None` is all.
    pub fn others(&self, group: usize, size: usize, rows: Range<usize>) -> Option<BooleanBuffer> {
        let positions = self.0.get(&group)?;
        if positions.0.len() < MIN_FLAGGED {
            return Some(!&self.among(group, rows)?);
        }
        let all = || self.among(group, 0..size).map_or_else(|| BooleanBuffer::new_set(size), |own| !&own);
        Some(positions.1.get_or_init(all).slice(rows.start, rows.len()))
    }

    /// Which of the `rows` of a group it has. `None` if it has none of them.
    pub fn among(&self, group: usize, rows: Range<usize>) -> Option<BooleanBuffer> {
        let mut found = self.0.get(&group)?.0.range(rows.start as u32..rows.end as u32).peekable();
        found.peek()?;
        let mut flags = BooleanBufferBuilder::new(rows.len());
        flags.append_n(rows.len(), false);
        found.for_each(|row| flags.set_bit(row as usize - rows.start, true));
        Some(flags.finish())
    }
}

/// Of row groups and positions in them, in any order.
impl FromIterator<(usize, u32)> for RowSet {
    fn from_iter<I: IntoIterator<Item = (usize, u32)>>(rows: I) -> Self {
        let (mut rows, mut set) = (Vec::from_iter(rows), Self::default());
        rows.sort_unstable();
        for group in rows.chunk_by(|a, b| a.0 == b.0) {
            set.add(group[0].0, group.iter().map(|(_, position)| *position));
        }
        set
    }
}
