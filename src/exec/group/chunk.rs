//! Some states of groups, with the hashes of their keys, on the way from the first stage to the second.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array, UInt64Array};
use datafusion::arrow::compute::{concat, take};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::hash_utils::create_hashes;
use datafusion::physical_plan::repartition::REPARTITION_RANDOM_STATE;

use crate::error::Result;
use crate::types::{byte_size, compacted};

/// DataFusion's own, so that a key goes to the partition where the rest of the plan expects it.
pub(super) fn hashes_of(keys: &[ArrayRef]) -> Result<ArrayRef> {
    let mut hashes = vec![0; keys[0].len()];
    create_hashes(keys, REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
    Ok(Arc::new(UInt64Array::from(hashes)))
}

/// How a chunk is split: among partitions, and within each among buckets.
#[derive(Clone, Copy, Debug)]
pub(super) struct Split {
    pub partitions: usize,
    /// The bits of a hash that earlier splits have used, and those that this one uses.
    pub used_bits: u32,
    pub bits: u32,
}

impl Split {
    /// More pieces would each be too small.
    const BITS: u32 = 6;

    pub fn among(partitions: usize) -> Self {
        Self {
            partitions,
            used_bits: 0,
            bits: Self::BITS.saturating_sub(partitions.next_power_of_two().ilog2()),
        }
    }

    /// For one of its buckets. It has no bits if all are used up.
    pub fn further(self) -> Self {
        let used_bits = self.used_bits + self.bits;
        Self { partitions: 1, used_bits, bits: if used_bits < 48 { 5 } else { 0 } }
    }

    pub fn buckets(self) -> usize {
        self.partitions << self.bits
    }

    #[inline(always)]
    fn bucket(self, hash: u64) -> usize {
        let count = self.partitions as u64;
        let partition = if count.is_power_of_two() { hash & (count - 1) } else { hash % count };
        let rest = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) << self.used_bits;
        (partition << self.bits | rest >> 1 >> (63 - self.bits)) as usize
    }
}

#[derive(Clone, Debug)]
pub(super) struct Chunk {
    /// The keys, the states, and last the hashes.
    pub columns: Vec<ArrayRef>,
    pub bytes: usize,
}

impl Chunk {
    pub fn of(columns: Vec<ArrayRef>) -> Self {
        let bytes = |column: &ArrayRef| {
            byte_size(column) + column.as_string_view_opt().map_or(0, |text| 8 * text.len())
        };
        Self { bytes: columns.iter().map(bytes).sum(), columns }
    }

    /// The first `keys` columns of `states` are the keys.
    pub fn hashed(mut states: Vec<ArrayRef>, keys: usize) -> Result<Self> {
        states.push(hashes_of(&states[..keys])?);
        Ok(Self::of(states))
    }

    pub fn rows(&self) -> usize {
        self.columns[0].len()
    }

    pub fn hashes(&self) -> &[u64] {
        self.columns[self.columns.len() - 1].as_primitive::<UInt64Type>().values()
    }

    /// There is at least one.
    pub fn joined(mut chunks: Vec<Self>) -> Result<Self> {
        if chunks.len() == 1 {
            return Ok(chunks.remove(0));
        }
        let column =
            |at: usize| concat(&Vec::from_iter(chunks.iter().map(|chunk| chunk.columns[at].as_ref())));
        let columns = (0..chunks[0].columns.len()).map(column).collect::<Result<_, _>>()?;
        Ok(Self { columns, bytes: chunks.iter().map(|chunk| chunk.bytes).sum() })
    }

    pub fn slice(&self, start: usize, rows: usize) -> Self {
        let columns = self.columns.iter().map(|column| column.slice(start, rows)).collect();
        Self { columns, bytes: (self.bytes as f64 * rows as f64 / self.rows() as f64) as usize }
    }

    /// With copies of its strings, so that it keeps no other memory alive.
    pub fn compacted(&self) -> Result<Self> {
        self.columns.iter().map(compacted).collect::<Result<_>>().map(Self::of)
    }

    /// Each bucket that gets any rows, with those in their order. Strings stay where they are.
    pub fn split(self, split: Split) -> Result<Vec<(usize, Self)>> {
        if split.buckets() == 1 {
            return Ok(vec![(0, self)]);
        }
        let room = self.rows() / split.buckets();
        let mut positions = Vec::from_iter((0..split.buckets()).map(|_| Vec::with_capacity(room + room / 4)));
        self.hashes().iter().zip(0..).for_each(|(hash, row)| positions[split.bucket(*hash)].push(row));
        let (mut pieces, row_bytes) = (vec![], self.bytes as f64 / self.rows() as f64);
        for (bucket, positions) in
            positions.into_iter().enumerate().filter(|(_, positions)| !positions.is_empty())
        {
            let piece = Self {
                columns: Vec::with_capacity(self.columns.len()),
                bytes: (row_bytes * positions.len() as f64) as usize,
            };
            pieces.push((UInt32Array::from(positions), (bucket, piece)));
        }
        // A column at a time, which then stays in the processor's cache.
        for column in self.columns {
            for (positions, (_, piece)) in &mut pieces {
                piece.columns.push(take(&column, positions, None)?);
            }
        }
        Ok(pieces.into_iter().map(|(_, piece)| piece).collect())
    }
}
