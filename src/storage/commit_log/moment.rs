//! A time by this machine's clocks, and by a store's.

use std::time::Duration;

use tokio::time::Instant;

use crate::storage::id::Millis;
use crate::storage::machine::Machine;

/// A time by two clocks, since the calendar's can step and the steady one stands while the machine sleeps.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    pub calendar: Millis,
    steady: Instant,
}

impl Moment {
    pub fn now(machine: &Machine) -> Self {
        Self { calendar: machine.now(), steady: Instant::now() }
    }

    /// At most so long ago.
    pub fn age(self, machine: &Machine) -> Duration {
        self.calendar.distance(machine.now()).max(self.steady.elapsed())
    }
}

/// The store's time at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub taken: Moment,
    /// `None` if the store keeps no times.
    pub stamp: Option<Millis>,
}

impl Reading {
    /// The store's time now, or a little earlier.
    pub fn now(self) -> Option<Millis> {
        Some(self.stamp? + self.taken.steady.elapsed())
    }
}
