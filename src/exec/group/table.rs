//! A hash table from keys to the numbers of their groups.
//!
//! Keys are looked up many at a time and without branches, so that the processor waits for their slots together.

use std::ops::BitOrAssign;

use num_traits::{AsPrimitive, PrimInt};

/// The keys to look up at a time. Their slots fit in the nearest cache.
pub(super) const STRIDE: usize = 256;
/// What [`Table::guess`] gives for a key that it has not found.
pub(super) const UNKNOWN: usize = usize::MAX;

pub(super) trait Key: PrimInt + From<u64> + AsPrimitive<u64> + BitOrAssign + Default + Send {
    fn high_half(self) -> u64;
}

impl Key for u64 {
    fn high_half(self) -> u64 {
        0
    }
}

impl Key for u128 {
    fn high_half(self) -> u64 {
        (self >> 64) as u64
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Slot<K: Key> {
    key: K,
    /// One more than the group's number. 0 is a free slot.
    group: u32,
}

#[derive(Clone, Copy)]
struct Placing {
    /// Random, so that no data can be made to collide.
    seeds: [u64; 2],
    /// A hash's high bits give its place, so that growing moves the slots in order.
    shift: u32,
}

impl Placing {
    #[inline(always)]
    fn of(self, key: impl Key) -> usize {
        const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
        let product = u128::from(key.as_() ^ self.seeds[0]) * u128::from(key.high_half() ^ self.seeds[1]);
        ((product as u64 ^ product.high_half()).wrapping_mul(GOLDEN_RATIO) >> self.shift) as usize
    }
}

pub(super) struct Table<K: Key> {
    /// As many as a power of two, probed in order.
    slots: Vec<Slot<K>>,
    placing: Placing,
    len: usize,
}

impl<K: Key> Table<K> {
    pub fn new() -> Self {
        Self {
            slots: vec![Slot::default(); 2],
            placing: Placing { seeds: rand::random(), shift: u64::BITS - 1 },
            len: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.slots[..])
    }

    /// The group of each key that has one and is in its first slot, and otherwise [`UNKNOWN`].
    #[inline(never)]
    pub fn guess(&self, keys: &[K], groups: &mut [usize]) {
        let (slots, placing) = (&self.slots[..], self.placing);
        for (wanted, found) in keys.iter().zip(groups) {
            let Slot { key, group } = slots[placing.of(*wanted)];
            *found = (std::hint::select_unpredictable(key == *wanted, group, 0) as usize).wrapping_sub(1);
        }
    }

    #[cold]
    fn grow(&mut self) {
        let slots = self.slots.len() * if self.len < 4096 { 8 } else { 2 };
        let old = std::mem::replace(&mut self.slots, vec![Slot::default(); slots]);
        self.placing.shift = u64::BITS - slots.ilog2();
        for slot in old.into_iter().filter(|slot| slot.group != 0) {
            let mut at = self.placing.of(slot.key);
            while self.slots[at].group != 0 {
                at = (at + 1) & (slots - 1);
            }
            self.slots[at] = slot;
        }
    }

    /// The group of `key`, which is `next` if it had none. `is_same` tells apart groups that share a key.
    #[inline(always)]
    pub fn group(&mut self, key: K, next: usize, is_same: impl Fn(usize) -> bool) -> usize {
        let (mut at, mask) = (self.placing.of(key), self.slots.len() - 1);
        loop {
            let Slot { key: found, group } = self.slots[at];
            if group == 0 {
                self.slots[at] = Slot { key, group: next as u32 + 1 };
                self.len += 1;
                // In a sparse table more keys are in their first slot, which is cheap while it is small.
                if self.len * if mask < 4096 { 16 } else { 2 } > mask {
                    self.grow();
                }
                return next;
            }
            if found == key && is_same(group as usize - 1) {
                return group as usize - 1;
            }
            at = (at + 1) & mask;
        }
    }
}

/// The positions at which `test` holds, among at most [`STRIDE`].
#[inline(always)]
pub(super) fn positions<'a, T: Copy>(
    items: &[T],
    found: &'a mut [usize; STRIDE],
    test: impl Fn(T) -> bool,
) -> &'a [usize] {
    let mut count = 0;
    if items.iter().fold(false, |any, item| any | test(*item)) {
        for (at, item) in items.iter().enumerate() {
            found[count % STRIDE] = at;
            count += usize::from(test(*item));
        }
    }
    &found[..count]
}
