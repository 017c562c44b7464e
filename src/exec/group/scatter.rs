//! Deals rows to buckets by their keys.

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::hash_utils::{RandomState, create_hashes};

use crate::error::Result;

const BUCKET_BITS: u32 = 5;
pub(super) const BUCKETS: usize = 1 << BUCKET_BITS;

/// Each bucket that gets any of `rows`, with those in their order. The first `keys` columns decide. Rows that share
/// a bucket at one `level` are dealt anew at the next.
pub(super) fn scatter(rows: &RecordBatch, keys: usize, level: u64) -> Result<Vec<(usize, RecordBatch)>> {
    let mut hashes = vec![0; rows.num_rows()];
    // Not the seed by which the rows were sent to this partition.
    create_hashes(&rows.columns()[..keys], &RandomState::with_seed(1 + level), &mut hashes)?;
    let mut positions = vec![vec![]; BUCKETS];
    hashes
        .iter()
        .zip(0..)
        .for_each(|(hash, row)| positions[(hash >> (u64::BITS - BUCKET_BITS)) as usize].push(row));
    let taken = |(bucket, positions): (usize, Vec<u32>)| {
        Ok((bucket, take_record_batch(rows, &UInt32Array::from(positions))?))
    };
    positions.into_iter().enumerate().filter(|(_, positions)| !positions.is_empty()).map(taken).collect()
}
