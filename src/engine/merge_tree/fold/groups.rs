//! Rows in the order of a key, and which of them have equal keys.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::row::Rows;
use num_traits::{AsPrimitive, PrimInt};

use crate::error::Result;
use crate::schema::Key;
use crate::types::{AnyInt, integers};

#[derive(Debug)]
pub(crate) struct Groups {
    /// Equal keys keep their order.
    order: Vec<u32>,
    /// Where each group starts in `order`, and then where the last ends.
    starts: Vec<u32>,
}

/// Shows `visit` how far each integer is above `least`. `None` for values of other widths.
pub(super) fn offsets<T>(
    values: &ArrayRef,
    least: AnyInt,
    slots: &mut [T],
    visit: impl Fn(&mut T, u64),
) -> Option<()> {
    let data = values.to_data();
    macro_rules! each {
        ($unsigned:ty) => {
            for (slot, value) in slots.iter_mut().zip(data.buffer::<$unsigned>(0)) {
                visit(slot, value.wrapping_sub(least as $unsigned).into());
            }
        };
    }
    match values.data_type().primitive_width()? {
        1 => each!(u8),
        2 => each!(u16),
        4 => each!(u32),
        8 => each!(u64),
        _ => return None,
    }
    Some(())
}

/// An integer column's least value, and the bits that its others need above that.
fn span(values: &ArrayRef) -> Option<(AnyInt, u32)> {
    let is_narrow = values.null_count() == 0 && values.data_type().primitive_width()? <= 8;
    let [least, greatest] = is_narrow.then(|| integers::bounds(values))??;
    Some((least, u128::BITS - greatest.abs_diff(least).leading_zeros()))
}

/// The stable sort merges the runs that it finds. The other is quicker where there are none.
fn sort<T: Ord>(items: &mut [T], has_runs: bool) {
    if has_runs { items.sort() } else { items.sort_unstable() }
}

impl Groups {
    /// `key` has `rows` values in each element. If it `has_runs`, they are a few sorted runs.
    pub fn by(key: &[ArrayRef], rows: usize, has_runs: bool) -> Result<Self> {
        let row_bits = usize::BITS - rows.leading_zeros();
        let spans = key.iter().map(span).collect::<Option<Vec<_>>>();
        let packed =
            spans.and_then(|spans| match spans.iter().map(|(_, bits)| bits).sum::<u32>() + row_bits {
                ..64 => Self::packed::<u64>(key, &spans, rows, row_bits, has_runs),
                64..128 => Self::packed::<u128>(key, &spans, rows, row_bits, has_runs),
                _ => None,
            });
        packed.map_or_else(|| Ok(Self::compared(&Key::comparable(key)?, has_runs)), Ok)
    }

    /// Each row's key and position make one number.
    fn packed<T: PrimInt + From<u64> + AsPrimitive<u32>>(
        key: &[ArrayRef],
        spans: &[(AnyInt, u32)],
        rows: usize,
        row_bits: u32,
        has_runs: bool,
    ) -> Option<Self> {
        let (mut numbers, mut shift): (Vec<T>, _) =
            ((0..rows as u64).map(Into::into).collect(), row_bits as usize);
        for (values, (least, bits)) in key.iter().zip(spans).rev() {
            offsets(values, *least, &mut numbers, |number, offset| {
                *number = *number | Into::<T>::into(offset) << shift
            })?;
            shift += *bits as usize;
        }
        sort(&mut numbers, has_runs);
        let mask = ((1_u64 << row_bits) - 1) as u32;
        let order = numbers.iter().map(|number| number.as_() & mask).collect();
        Some(Self::new(order, |at| (numbers[at - 1] ^ numbers[at]) >> row_bits as usize != T::zero()))
    }

    /// Most comparisons are settled by a key's first bytes, kept beside its position to spare a cache miss.
    fn compared(keys: &Rows, has_runs: bool) -> Self {
        let prefix = |key: &[u8]| {
            let (mut bytes, length) = ([0; 16], key.len().min(16));
            bytes[..length].copy_from_slice(&key[..length]);
            let prefix = u128::from_be_bytes(bytes);
            ((prefix >> 64) as u64, prefix as u64)
        };
        let mut keyed: Vec<_> = keys.iter().map(|key| prefix(key.data())).zip(0_u32..).collect();
        sort(&mut keyed, has_runs);
        for tied in keyed.chunk_by_mut(|a, b| a.0 == b.0) {
            tied.sort_by_key(|(_, position)| keys.row(*position as usize));
        }
        let key = |at: usize| keys.row(keyed[at].1 as usize);
        Self::new(keyed.iter().map(|(_, position)| *position).collect(), |at| {
            keyed[at - 1].0 != keyed[at].0 || key(at - 1) != key(at)
        })
    }

    fn new(order: Vec<u32>, is_start: impl Fn(usize) -> bool) -> Self {
        // Without a branch, since the lengths of groups cannot be predicted.
        let (mut starts, mut count) = (vec![0; order.len() + 1], order.len().min(1));
        for at in 1..order.len() {
            starts[count] = at as u32;
            count += usize::from(is_start(at));
        }
        starts.truncate(count);
        starts.push(order.len() as u32);
        Self { order, starts }
    }

    pub fn rows(&self) -> &[u32] {
        &self.order
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u32]> {
        self.starts.windows(2).map(|ends| &self.order[ends[0] as usize..ends[1] as usize])
    }

    /// Each row with the number of its group.
    pub fn numbered(&self) -> impl Iterator<Item = (usize, usize)> {
        self.iter().enumerate().flat_map(|(group, rows)| rows.iter().map(move |row| (*row as usize, group)))
    }

    /// Takes out the last group.
    pub fn split_last(&mut self) -> Self {
        self.starts.truncate((self.starts.len() - 1).max(1));
        Self::new(self.order.split_off(self.starts[self.starts.len() - 1] as usize), |_| false)
    }
}
