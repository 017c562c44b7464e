//! The second stage of a grouping, which merges the states of equal keys.
//!
//! It has all the rows of a bucket at once, and their hashes. So its table never grows, and no key is hashed or copied again.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, MAX_INLINE_VIEW_LEN, StringViewArray, UInt32Array};
use datafusion::arrow::compute::kernels::cmp::distinct;
use datafusion::arrow::compute::take;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};

use super::aggregates::Aggregates;
use super::chunk::Chunk;
use super::keys::{self, key_fields};
use super::table::STRIDE;
use crate::error::{Result, error};

/// Which rows belong together.
struct Groups {
    of_rows: Vec<usize>,
    first_rows: Vec<u32>,
}

impl Groups {
    fn by_hash(hashes: &[u64]) -> Self {
        let size = (3 * hashes.len()).next_power_of_two().max(2);
        // Each has one more than the number of its group.
        let mut slots = vec![0_u32; size];
        let (factor, shift) = (rand::random::<u64>() | 1, u64::BITS - size.ilog2());
        let (mut first_rows, mut known) =
            (Vec::with_capacity(hashes.len()), Vec::with_capacity(hashes.len()));
        let group = |(&hash, row): (&u64, u32)| {
            let mut at = (hash.wrapping_mul(factor) >> shift) as usize;
            while let Some(group) = slots[at].checked_sub(1) {
                if known[group as usize] == hash {
                    return group as usize;
                }
                at = (at + 1) & (size - 1);
            }
            known.push(hash);
            first_rows.push(row);
            slots[at] = known.len() as u32;
            known.len() - 1
        };
        Self { of_rows: hashes.iter().zip(0..hashes.len() as u32).map(group).collect(), first_rows }
    }

    fn by_value(plan: &AggregateExec, keys: &[ArrayRef]) -> Result<Self> {
        let mut table = keys::for_fields(&key_fields(plan))
            .ok_or_else(|| error!(Unsupported, "these keys cannot be packed"))?;
        let mut of_rows = vec![0; keys[0].len()];
        table.assign(keys, &mut of_rows);
        let mut first_rows = vec![0; table.len()];
        of_rows.iter().enumerate().rev().for_each(|(row, group)| first_rows[*group] = row as u32);
        Ok(Self { of_rows, first_rows })
    }

    /// Whether each row has the key of its group's first.
    fn are_right(&self, keys: &[ArrayRef]) -> Result<bool> {
        let (mut pairs, mut count) =
            ([0; 2].map(|_| vec![0; self.of_rows.len() - self.first_rows.len() + 1]), 0);
        for (group, row) in self.of_rows.iter().zip(0..) {
            (pairs[0][count], pairs[1][count]) = (row, self.first_rows[*group]);
            count += usize::from(row != self.first_rows[*group]);
        }
        let [later, first] = pairs.map(|rows| UInt32Array::from(rows).slice(0, count));
        for key in keys {
            let are_equal = match key.as_string_view_opt().filter(|text| text.null_count() == 0) {
                Some(text) => have_equal_text(text, later.values(), first.values()),
                None => distinct(&take(key, &later, None)?, &take(key, &first, None)?)?.true_count() == 0,
            };
            if !are_equal {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn have_equal_text(text: &StringViewArray, rows: &[u32], others: &[u32]) -> bool {
    let (views, mut long) = (text.views(), Vec::with_capacity(STRIDE));
    rows.chunks(STRIDE).zip(others.chunks(STRIDE)).all(|(rows, others)| {
        long.clear();
        for (row, other) in rows.iter().zip(others).map(|(row, other)| (*row as usize, *other as usize)) {
            if views[row] != views[other] {
                if views[row] as u32 <= MAX_INLINE_VIEW_LEN || views[row] as u32 != views[other] as u32 {
                    return false;
                }
                long.push([row, other].map(|row| text.value(row).as_bytes()));
            }
        }
        // The strings lie all over memory. This has the processor fetch many at once.
        std::hint::black_box(
            long.iter().flatten().fold(0, |seen, bytes| seen ^ bytes[0] ^ bytes[bytes.len() - 1]),
        );
        long.iter().all(|[a, b]| a == b)
    })
}

/// One row for each key of `chunk`, in the order of their first rows: the keys, the states or results, and the hashes.
pub(super) fn merged(
    plan: &Arc<AggregateExec>,
    chunk: &Chunk,
    mode: AggregateOutputMode,
) -> Result<Vec<ArrayRef>> {
    let (keys, rest) = chunk.columns.split_at(plan.group_expr().expr().len());
    let mut groups = Groups::by_hash(chunk.hashes());
    let are_distinct = groups.first_rows.len() == chunk.rows();
    if !are_distinct && !groups.are_right(keys)? {
        groups = Groups::by_value(plan, keys)?;
    }
    let mut aggregates = Aggregates::new(plan)?;
    aggregates.merge(rest, &groups.of_rows, groups.first_rows.len())?;
    let first_rows = UInt32Array::from(groups.first_rows);
    let firsts = |column: &ArrayRef| {
        if are_distinct { Ok(Arc::clone(column)) } else { take(column, &first_rows, None) }
    };
    let mut columns = aggregates.finish(keys.iter().map(firsts).collect::<Result<_, _>>()?, mode)?;
    columns.extend(rest.last().filter(|_| mode == AggregateOutputMode::Partial).map(firsts).transpose()?);
    Ok(columns)
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int8Array;

    use super::*;

    #[test]
    fn keys_that_share_a_hash_are_noticed() {
        let groups = Groups::by_hash(&[7, 9, 7]);
        assert_eq!((&groups.of_rows[..], &groups.first_rows[..]), (&[0, 1, 0][..], &[0, 1][..]));
        let text = |last| {
            Arc::new(StringViewArray::from(vec![Some("a string of some length"), Some(""), last])) as ArrayRef
        };
        let numbers = |last| Arc::new(Int8Array::from(vec![None, Some(1), last])) as ArrayRef;
        assert!(groups.are_right(&[numbers(None), text(Some("a string of some length"))]).unwrap());
        for wrong in [numbers(Some(0)), text(Some("a string of some lengtH")), text(Some("a")), text(None)] {
            assert!(!groups.are_right(&[wrong]).unwrap());
        }
    }
}
