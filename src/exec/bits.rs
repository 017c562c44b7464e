//! Flags for the rows of a batch.

use datafusion::arrow::array::{Array, BooleanArray, BooleanBufferBuilder};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{FilterBuilder, FilterPredicate};

fn with_set(rows: usize, positions: impl Iterator<Item = usize>) -> BooleanBuffer {
    let mut flags = BooleanBufferBuilder::new(rows);
    flags.append_n(rows, false);
    positions.for_each(|row| flags.set_bit(row, true));
    flags.finish()
}

/// Whether `test` holds for each of `values`. If few are `wanted`, the others get false.
#[inline(always)]
pub(super) fn tested<T: Copy>(
    values: &[T],
    wanted: Option<&BooleanBuffer>,
    test: impl Fn(T) -> bool,
) -> BooleanBuffer {
    if let Some(few) = wanted.filter(|wanted| wanted.count_set_bits() < values.len() / 8) {
        return with_set(values.len(), few.set_indices().filter(|row| test(values[*row])));
    }
    let byte = |eight: &[T]| {
        eight.iter().enumerate().fold(0, |byte, (bit, value)| byte | u8::from(test(*value)) << bit)
    };
    let (whole, rest) = values.as_chunks::<8>();
    let mut bytes = Vec::with_capacity(whole.len() + 1);
    bytes.extend(whole.iter().map(|eight| byte(eight)));
    bytes.push(byte(rest));
    BooleanBuffer::new(bytes.into(), 0, values.len())
}

/// Those of `kept` that have `passed`, which has a flag for each of them.
pub(super) fn spread(kept: &BooleanBuffer, passed: &BooleanBuffer) -> BooleanBuffer {
    with_set(kept.len(), kept.set_indices().zip(passed).filter_map(|(row, passed)| passed.then_some(row)))
}

/// Where `result` is true, and not NULL.
pub(super) fn true_rows(result: &BooleanArray) -> BooleanBuffer {
    result.nulls().map_or_else(|| result.values().clone(), |nulls| result.values() & nulls.inner())
}

/// What picks the `kept` rows out of so many `columns`. `None` if that is all of them.
pub(crate) fn picker(kept: Option<&BooleanBuffer>, columns: usize) -> Option<FilterPredicate> {
    let filter = FilterBuilder::new(&BooleanArray::from(
        kept.filter(|kept| kept.count_set_bits() < kept.len())?.clone(),
    ));
    Some(if columns > 1 { filter.optimize() } else { filter }.build())
}
