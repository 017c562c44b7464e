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

/// Fills `values` from the first of `bytes`, at `width` bits each. Whatever lies beyond the end counts as zeros.
#[inline(always)]
fn unpack<T, const N: usize>(
    bytes: &[u8],
    width: usize,
    values: &mut [T; N],
    mut each: impl FnMut(u64) -> T,
) {
    let mut padded;
    let window: &[u8; WINDOW] = match bytes.first_chunk() {
        Some(window) => window,
        None => {
            padded = [0; WINDOW];
            padded[..bytes.len()].copy_from_slice(bytes);
            &padded
        }
    };
    // An offset of one byte cannot leave the window, so no load needs a check.
    let from = |bit: usize| &window[usize::from((bit / 8) as u8)..];
    let mask = ((1_u128 << width) - 1) as u64;
    if width <= 56 {
        for (at, value) in values.iter_mut().enumerate() {
            let word = from(at * width).first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
            *value = each((word >> (at * width % 8)) & mask);
        }
    } else {
        for (at, value) in values.iter_mut().enumerate() {
            let word = from(at * width).first_chunk().map_or(0, |word| u128::from_le_bytes(*word));
            *value = each((word >> (at * width % 8)) as u64 & mask);
        }
    }
}

/// `PLAIN`.
pub(super) fn plain<T, const N: usize>(
    bytes: &[u8],
    count: usize,
    read: impl Fn([u8; N]) -> T,
) -> Result<Vec<T>> {
    Ok(bytes.as_chunks().0.get(..count).ok_or_else(cut_short)?.iter().map(|value| read(*value)).collect())
}

/// `RLE`, in which runs of one value alternate with packed groups of eight.
pub(super) fn runs(mut bytes: &[u8], width: usize, count: usize) -> Result<Vec<u32>> {
    if width > 32 {
        bail!(Corrupt, "a page has keys of {width} bits");
    }
    // With room to spare, a short run is written without a loop.
    let (mut values, mut filled) = (vec![0; count + STRIDE], 0);
    dispatch!(Level::new(), _ => {
        while filled < count {
            let header = varint(&mut bytes)?;
            let length = (header >> 1).min(count as u64) as usize;
            if header & 1 == 0 {
                let (mut value, end) = ([0], count.min(filled + length));
                unpack(bytes, width, &mut value, |value| value as u32);
                bytes = bytes.get(width.div_ceil(8)..).ok_or_else(cut_short)?;
                for start in (filled..end).step_by(STRIDE) {
                    values[start..start + STRIDE].fill(value[0]);
                }
                filled = end;
            } else {
                for group in values[filled..].as_chunks_mut::<8>().0.iter_mut().take(length.min((count - filled).div_ceil(8))) {
                    unpack(bytes, width, group, |value| value as u32);
                    bytes = bytes.get(width..).ok_or_else(cut_short)?;
                }
                filled += 8 * length;
            }
        }
        Ok::<_, Error>(())
    })?;
    values.truncate(count);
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
    let (mut last, mut values) = (zigzag(&mut bytes)?, Vec::with_capacity(count + STRIDE));
    values.push(last.as_());
    dispatch!(Level::new(), _ => {
        while values.len() < count {
            let least = zigzag(&mut bytes)?;
            for width in bytes.split_off(..miniblocks as usize).ok_or_else(cut_short)? {
                for _ in 0..strides.min(count.saturating_sub(values.len()).div_ceil(STRIDE) as u64) {
                    let (width, mut stride) = (usize::from(*width), [T::default(); STRIDE]);
                    if width > 64 {
                        bail!(Corrupt, "a page has deltas of {width} bits");
                    }
                    unpack(bytes, width, &mut stride, |delta| {
                        last = last.wrapping_add(delta.wrapping_add(least));
                        last.as_()
                    });
                    bytes = bytes.get(width * STRIDE / 8..).ok_or_else(cut_short)?;
                    values.extend_from_slice(&stride);
                }
            }
        }
        Ok(())
    })?;
    values.truncate(count);
    Ok(values)
}
