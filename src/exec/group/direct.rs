//! An array that stands in for the hash table while every column of the keys holds small numbers.

use super::table::Key;

const MAX_PLACES: usize = 512 << 10;

/// Some bits of a packed key.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Span {
    pub shift: usize,
    pub bits: usize,
}

impl Span {
    fn of<K: Key>(self, key: K) -> K {
        (key >> self.shift) & !(K::max_value() << (self.bits - 1) << 1)
    }
}

/// A key's place is the bits that each of its columns has used so far, side by side.
#[derive(Default)]
pub(super) struct Direct<K: Key> {
    seen: K,
    used: Vec<Span>,
    /// At each place, one more than its group.
    pub groups: Vec<u32>,
}

impl<K: Key> Direct<K> {
    pub fn places(&self, keys: &[K], places: &mut [usize]) {
        places.fill(0);
        let mut start = 0;
        for span in &self.used {
            let pairs = places.iter_mut().zip(keys);
            pairs.for_each(|(place, key)| *place |= (span.of(*key).as_() as usize) << start);
            start += span.bits;
        }
    }

    /// Gives `rows` places beside the `known` keys, unless that takes too many.
    pub fn make_room(&mut self, columns: impl Iterator<Item = Span>, rows: &[K], known: &[K]) -> bool {
        self.seen = rows.iter().fold(self.seen, |seen, key| seen | *key);
        let used = columns.map(|column| Span {
            bits: 8 * size_of::<K>() - column.of(self.seen).leading_zeros() as usize,
            ..column
        });
        let used = Vec::from_iter(used.filter(|span| span.bits > 0));
        if used == self.used && !self.groups.is_empty() {
            return true;
        }
        // Clearing a large array would take longer than a few rows do.
        let limit = (64 * rows.len()).clamp(1 << 12, MAX_PLACES);
        let bits: usize = used.iter().map(|span| span.bits).sum();
        if bits > limit.ilog2() as usize {
            return false;
        }
        (self.used, self.groups) = (used, vec![0; 1 << bits]);
        let mut places = vec![0; known.len()];
        self.places(known, &mut places);
        places.into_iter().zip(1..).for_each(|(place, group)| self.groups[place] = group);
        true
    }
}
