//! A set of integers that is fast to test: a bit for each value if they lie close together, and otherwise a bloom filter.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use num_traits::AsPrimitive;

use super::bits::tested;
use crate::types::{AnyInt, integers, with_integer_type};

/// A bloom filter of this size passes one stranger in sixty.
const BITS_PER_KEY: u64 = 16;
/// Up to this span, which is 2 MB, even a few keys get a bit for each value.
const SMALL_SPAN: u64 = 16 << 20;
/// A larger set would cost a miss in the processor's cache for each row, as the join does.
const MAX_BITS: u64 = 128 << 20;

#[derive(Debug)]
pub(crate) struct KeySet {
    /// The least key and the greatest.
    bounds: [AnyInt; 2],
    words: Vec<u64>,
    is_exact: bool,
}

impl KeySet {
    pub fn takes(data_type: &DataType) -> bool {
        integers::holds(data_type) && data_type.primitive_width().is_some_and(|bytes| bytes <= 8)
    }

    /// Of the values that are not NULL. `None` if it would be too large, or if `reserve` refuses its bytes.
    pub fn new(keys: &[ArrayRef], reserve: impl FnOnce(usize) -> bool) -> Option<Self> {
        let bounds = keys
            .iter()
            .filter_map(|keys| integers::bounds(keys))
            .reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
        let Some(bounds @ [least, greatest]) = bounds else {
            return Some(Self { bounds: [1, 0], words: vec![0], is_exact: true });
        };
        let hashed_bits =
            (keys.iter().map(|keys| keys.len() as u64).sum::<u64>() * BITS_PER_KEY).next_power_of_two();
        let span = (greatest - least) as u64;
        let is_exact = span < SMALL_SPAN.max(4 * hashed_bits).min(MAX_BITS);
        // The last word of an exact set is empty, and stands for all values beyond.
        let words = if is_exact { span / 64 + 2 } else { hashed_bits.div_ceil(64) } as usize;
        if (!is_exact && hashed_bits > MAX_BITS) || !reserve(8 * words) {
            return None;
        }
        let mut set = Self { bounds, words: vec![0; words], is_exact };
        for keys in keys {
            with_integer_type!(keys.data_type(), T => {
                for key in keys.as_primitive::<T>().iter().flatten() {
                    let (word, bits) = if is_exact { set.exact_place(key.as_()) } else { set.hashed_place(key.as_()) };
                    set.words[word] |= bits;
                }
            }, return None)
        }
        Some(set)
    }

    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    #[inline(always)]
    fn exact_place(&self, key: u64) -> (usize, u64) {
        let offset = key.wrapping_sub(self.bounds[0] as u64);
        ((offset / 64).min(self.words.len() as u64 - 1) as usize, 1 << (offset % 64))
    }

    #[inline(always)]
    fn hashed_place(&self, key: u64) -> (usize, u64) {
        let product = u128::from(key) * 0x9E37_79B9_7F4A_7C15;
        let hash = product as u64 ^ (product >> 64) as u64;
        ((hash >> 12) as usize & (self.words.len() - 1), 1 << (hash % 64) | 1 << (hash >> 6 & 63))
    }

    /// Whether it may have any key from `least` to `greatest`.
    pub fn overlaps(&self, [least, greatest]: [AnyInt; 2]) -> bool {
        let (least, greatest) = (least.max(self.bounds[0]), greatest.min(self.bounds[1]));
        let words = || self.exact_place(least as u64).0..=self.exact_place(greatest as u64).0;
        least <= greatest && (!self.is_exact || self.words[words()].iter().any(|word| *word != 0))
    }

    /// Which `values` it may have, of those that are `wanted`. They have the keys' type, or one with the same values.
    pub fn test(&self, values: &dyn Array, wanted: Option<&BooleanBuffer>) -> Option<BooleanArray> {
        let found = with_integer_type!(values.data_type(), T => {
            let values = values.as_primitive::<T>().values();
            match self.is_exact {
                true => self.found(values, wanted, |key| self.exact_place(key)),
                false => self.found(values, wanted, |key| self.hashed_place(key)),
            }
        }, return None);
        Some(BooleanArray::new(found, values.nulls().cloned()))
    }

    fn found<T: AsPrimitive<u64>>(
        &self,
        values: &[T],
        wanted: Option<&BooleanBuffer>,
        place: impl Fn(u64) -> (usize, u64),
    ) -> BooleanBuffer {
        tested(values, wanted, |value| {
            let (word, bits) = place(value.as_());
            self.words[word] & bits == bits
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::{Int8Array, Int64Array, UInt64Array};

    use super::*;

    fn passed(set: &KeySet, values: &dyn Array) -> Vec<usize> {
        set.test(values, None).unwrap().values().set_indices().collect()
    }

    #[test]
    fn close_keys_are_told_exactly_in_any_width() {
        let set =
            KeySet::new(&[Arc::new(Int64Array::from(vec![Some(-3), None, Some(127), Some(60)]))], |_| true)
                .unwrap();
        assert_eq!(passed(&set, &Int8Array::from(vec![-128, -4, -3, 0, 60, 61, 127])), [2, 4, 6]);
        assert_eq!(passed(&set, &Int64Array::from(vec![i64::MIN, 128, 189, 253, i64::MAX])), [0; 0]);
        assert_eq!(
            [[-9, -4], [-3, -3], [61, 124], [128, 999]].map(|range| set.overlaps(range)),
            [false, true, false, false]
        );
    }

    #[test]
    fn scattered_keys_all_pass_and_few_others() {
        let keys = |range: std::ops::Range<u64>| {
            UInt64Array::from_iter_values(range.map(|n| n.wrapping_mul(0xDEAD_BEEF_1234_5677)))
        };
        let set = KeySet::new(&[Arc::new(keys(0..4000))], |_| true).unwrap();
        assert_eq!((set.is_exact(), passed(&set, &keys(0..4000)).len()), (false, 4000));
        assert!(passed(&set, &keys(4000..14_000)).len() < 400);
    }

    #[test]
    fn no_keys_pass_nothing_and_no_memory_makes_no_set() {
        let set = KeySet::new(&[], |_| true).unwrap();
        assert!(passed(&set, &Int8Array::from(vec![0, 1])).is_empty() && !set.overlaps([-9, 9]));
        assert!(KeySet::new(&[Arc::new(Int8Array::from(vec![1]))], |_| false).is_none());
    }
}
