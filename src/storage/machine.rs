//! This machine's clock and randomness, which tests replace.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};

use super::id::{Millis, UniqueId};

/// A source of the current time.
pub trait Clock: Debug + Send + Sync + 'static {
    /// The time now.
    fn now(&self) -> SystemTime;

    /// Whether it is meant to show the time that stores give their objects, as the system's clock is.
    ///
    /// Nothing is deleted while a clock is more than five minutes from the store's. The exception is for tests: where a
    /// clock that says `false` has created a table, all such clocks are believed, and must agree with each other.
    fn is_real(&self) -> bool {
        false
    }
}

#[derive(Debug)]
struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn is_real(&self) -> bool {
        true
    }
}

/// Clones share the clock and the generator.
#[derive(Clone, Debug)]
pub(crate) struct Machine {
    pub clock: Arc<dyn Clock>,
    random: Arc<Mutex<StdRng>>,
}

impl Default for Machine {
    fn default() -> Self {
        Self { clock: Arc::new(SystemClock), random: Arc::new(Mutex::new(StdRng::from_os_rng())) }
    }
}

impl Machine {
    pub fn with_clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    pub fn with_random_seed(self, seed: u64) -> Self {
        Self { random: Arc::new(Mutex::new(StdRng::seed_from_u64(seed))), ..self }
    }

    pub fn now(&self) -> Millis {
        let elapsed = self.clock.now().duration_since(SystemTime::UNIX_EPOCH);
        Millis::default() + elapsed.unwrap_or(Duration::ZERO)
    }

    pub fn has_real_time(&self) -> bool {
        self.clock.is_real()
    }

    pub fn unique_id(&self) -> UniqueId {
        UniqueId::new(self.now(), self.random.lock().next_u64())
    }

    pub fn uuid(&self) -> uuid::Uuid {
        let mut bytes = [0; 16];
        self.random.lock().fill_bytes(&mut bytes);
        uuid::Builder::from_random_bytes(bytes).into_uuid()
    }
}
