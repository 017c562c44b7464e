//! Who may have more memory. The same rules serve the whole budget and one statement's limit.
//!
//! Stored rows have a known size, and come off the top. Of the rest, caches and operators that can spill keep to a
//! half, and further writes to three quarters. That leaves room for what cannot give way, and for the copies that
//! operators make without counting them.

/// An operator that holds no more than this would gain nothing by spilling.
pub(super) const MIN_SPILL_BYTES: usize = 2 << 20;

/// The caches keep this many halvings' worth, so that a query under pressure still finds its parts' marks.
const MAX_CACHE_HALVINGS: u32 = 6;

#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    pub limit: usize,
    /// In Buffers and Memory tables.
    pub stored: usize,
    /// In queries, inserts and merges.
    pub working: usize,
    /// The number of operators that can spill.
    pub spillers: usize,
}

impl Room {
    /// What is not taken by stored rows.
    pub fn available(self) -> usize {
        self.limit.saturating_sub(self.stored)
    }

    pub fn free(self) -> usize {
        self.available().saturating_sub(self.working)
    }

    fn free_before_spilling(self) -> usize {
        (self.available() / 2).saturating_sub(self.working)
    }

    /// How often caches of `full_bytes` must be halved.
    pub fn cache_halvings(self, full_bytes: usize) -> u32 {
        let fits = |halvings: &u32| full_bytes >> halvings <= self.free_before_spilling();
        (0..MAX_CACHE_HALVINGS).find(fits).unwrap_or(MAX_CACHE_HALVINGS)
    }

    /// Whether an operator that has `held` should spill rather than take `bytes` more. Each has a share that it
    /// can count on, or the first to come would leave the others spilling every batch.
    pub fn must_spill(self, held: usize, bytes: usize) -> bool {
        let share = self.available() / 4 / self.spillers.max(1);
        held > MIN_SPILL_BYTES && bytes > self.free_before_spilling() && held.saturating_add(bytes) > share
    }

    pub fn is_short(self) -> bool {
        self.free() < self.available() / 4
    }

    /// Whether a write may take `bytes` now, where others of its kind hold `running`. One always runs if it fits.
    pub fn admits(self, running: usize, bytes: usize) -> bool {
        let after = Self { working: self.working.saturating_add(bytes), ..self };
        let has_share = running.saturating_add(bytes) <= self.limit / 8 * 3 && !after.is_short();
        bytes <= self.free() && (running == 0 || has_share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn room(working: usize) -> Room {
        Room { limit: 1000 * MIB, stored: 200 * MIB, working: working * MIB, spillers: 4 }
    }

    #[test]
    fn caches_give_way_and_then_operators_spill_and_then_writes_wait() {
        let pressure = |working| {
            let room = room(working);
            (room.cache_halvings(300 * MIB), room.must_spill(100 * MIB, MIB), !room.admits(MIB, MIB))
        };
        assert_eq!(pressure(100), (0, false, false));
        assert_eq!(pressure(300), (2, false, false));
        assert_eq!(pressure(400), (6, true, false));
        assert_eq!(pressure(600), (6, true, true));
    }

    #[test]
    fn each_operator_has_a_share_and_one_write_runs_if_it_fits() {
        assert!(!room(700).must_spill(40 * MIB, 10 * MIB));
        assert!(room(700).admits(0, 100 * MIB));
        assert!(!room(700).admits(0, 101 * MIB));
    }
}
