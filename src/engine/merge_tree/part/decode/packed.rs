//! Parquet's encodings of integers, a whole page at a time.

use fearless_simd::{Level, dispatch};
use num_traits::AsPrimitive;

use crate::error::{Error, Result, bail, error};
use crate::types::take_varint;

/// The values that are unpacked together. A miniblock is a multiple of this.
const STRIDE: usize = 32;
/// The bytes of a stride at any width, and as many more as a load can overshoot.
const WINDOW: usize = 8 * STRIDE + 16;

fn cut_short() -> Error {
    error!(Corrupt, "a page has fewer values than its header says")
}

#[inline(always)]
fn varint(bytes: &mut &[u8]) -> Result<u64> {
    let number = take_varint(bytes).and_then(|number| number.try_into().ok());
    number.ok_or_else(|| error!(Corrupt, "a number in a page is cut short or too long"))
}

#[inline(always)]
fn zigzag(bytes: &mut &[u8]) -> Result<u64> {
    varint(bytes).map(|value| (value >> 1) ^ (value & 1).wrapping_neg())
}

/// Runs `$body` with `$width` as a constant if it is a usual one, so that every shift and offset is one too.
macro_rules! with_constant {
    ($width:ident, $body:expr) => {
        with_constant!($width, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26)
    };
    ($width:ident, $body:expr, $($bits:literal)+) => {
        match $width {
            $($bits => {
                let $width = $bits;
                $body
            })+
            _ => $body,
        }
    };
}

/// The first of `bytes`. Whatever lies beyond their end counts as zeros.
#[inline(always)]
fn window<'a>(bytes: &'a [u8], padded: &'a mut [u8; WINDOW]) -> &'a [u8; WINDOW] {
    bytes.first_chunk().unwrap_or_else(|| {
        padded.fill(0);
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    })
}

/// Fills `values` from `window`, at `width` bits each.
#[inline(always)]
fn unpack<T, const N: usize>(
    window: &[u8; WINDOW],
    width: usize,
    values: &mut [T; N],
    mut each: impl FnMut(u64) -> T,
) {
    let mask = ((1_u128 << width) - 1) as u64;
    // Eight values fill whole bytes.
    for (group, eight) in values.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        // An offset of one byte cannot leave the window, so no load needs a check.
        let from = |bit: usize| &window[usize::from((group * width + bit / 8) as u8)..];
        for (at, value) in eight.iter_mut().enumerate() {
            let (bytes, shift) = (from(at * width), at * width % 8);
            let word = match width {
                ..=56 => bytes.first_chunk().map_or(0, |word| u64::from_le_bytes(*word) >> shift),
                _ => bytes.first_chunk().map_or(0, |word| (u128::from_le_bytes(*word) >> shift) as u64),
            };
            *value = each(word & mask);
        }
    }
}

/// `bytes` start with as many groups as there are `keys`.
#[inline(never)]
fn unpack_keys(bytes: &[u8], width: usize, keys: &mut [[u32; 8]], padded: &mut [u8; WINDOW]) {
    with_constant!(width, {
        for (at, group) in keys.iter_mut().enumerate() {
            unpack(window(&bytes[at * width..], padded), width, group, |key| key as u32);
        }
    })
}

/// `PLAIN`.
pub(super) fn plain<T, const N: usize>(
    bytes: &[u8],
    count: usize,
    read: impl Fn([u8; N]) -> T,
) -> Result<Vec<T>> {
    Ok(bytes.as_chunks().0.get(..count).ok_or_else(cut_short)?.iter().map(|value| read(*value)).collect())
}

/// `RLE`, in which runs of one key alternate with packed groups of eight. It gives the `value` of each key, which must be below `limit`.
pub(super) fn runs<T: Copy>(
    mut bytes: &[u8],
    width: usize,
    count: usize,
    limit: usize,
    value: impl Fn(u32) -> T,
) -> Result<Vec<T>> {
    const GROUPS_AT_ONCE: usize = 64;
    if width > 32 {
        bail!(Corrupt, "a page has keys of {width} bits");
    }
    let (mut values, mut greatest) = (Vec::with_capacity(count + STRIDE), 0);
    let (mut keys, mut padded) = ([[0; 8]; GROUPS_AT_ONCE], [0; WINDOW]);
    dispatch!(Level::new(), _ => {
        while values.len() < count {
            let header = varint(&mut bytes)?;
            let length = (header >> 1).min(count as u64) as usize;
            if header & 1 == 0 {
                let key = bytes.split_off(..width.div_ceil(8)).ok_or_else(cut_short)?;
                let (key, end) = (key.iter().rfold(0, |key, byte| key << 8 | u32::from(*byte)), count.min(values.len() + length));
                greatest = greatest.max(key);
                // With room to spare, a short run is written without a loop.
                while values.len() < end {
                    values.extend_from_slice(&[value(key); STRIDE]);
                }
                values.truncate(end);
                continue;
            }
            let end = count.min(values.len() + 8 * length);
            while values.len() < end {
                let wanted = (end - values.len()).min(8 * GROUPS_AT_ONCE);
                let (groups, packed) = (&mut keys[..wanted.div_ceil(8)], bytes);
                bytes = bytes.get(groups.len() * width..).ok_or_else(cut_short)?;
                unpack_keys(packed, width, groups, &mut padded);
                let keys = &groups.as_flattened()[..wanted];
                greatest = keys.iter().fold(greatest, |greatest, key| greatest.max(*key));
                values.extend(keys.iter().map(|key| value(*key)));
            }
        }
        Ok::<_, Error>(())
    })?;
    if count > 0 && greatest as usize >= limit {
        bail!(Corrupt, "a page has a key that its dictionary lacks");
    }
    Ok(values)
}

/// `DELTA_BINARY_PACKED`. Sums wrap around, so the low bits of wide ones are right for any type.
pub(super) fn deltas<T: Copy + Default + 'static>(mut bytes: &[u8], count: usize) -> Result<Vec<T>>
where
    u64: AsPrimitive<T>,
{
    let (block, miniblocks, total) = (varint(&mut bytes)?, varint(&mut bytes)?, varint(&mut bytes)?);
    let strides = block.checked_div(miniblocks.saturating_mul(STRIDE as u64)).unwrap_or(0);
    if strides == 0 || strides * miniblocks * STRIDE as u64 != block || total != count as u64 {
        bail!(Corrupt, "a page's deltas have an unsound header");
    }
    let (mut last, mut padded) = (zigzag(&mut bytes)?, [0; WINDOW]);
    let mut values = vec![last.as_(); 1 + count.next_multiple_of(STRIDE)];
    let mut rest =
        values[1..].as_chunks_mut::<STRIDE>().0.iter_mut().take(count.saturating_sub(1).div_ceil(STRIDE));
    while rest.len() > 0 {
        let least = zigzag(&mut bytes)?;
        for width in bytes.split_off(..miniblocks as usize).ok_or_else(cut_short)? {
            for stride in rest.by_ref().take(strides as usize) {
                let (width, packed) = (usize::from(*width), window(bytes, &mut padded));
                if width > 64 {
                    bail!(Corrupt, "a page has deltas of {width} bits");
                }
                with_constant!(
                    width,
                    unpack(packed, width, stride, |delta| {
                        last = last.wrapping_add(delta.wrapping_add(least));
                        last.as_()
                    })
                );
                bytes = bytes.get(width * STRIDE / 8..).ok_or_else(cut_short)?;
            }
        }
    }
    values.truncate(count);
    Ok(values)
}
