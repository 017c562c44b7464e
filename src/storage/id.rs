//! Times, and the names that are never reused.

use std::fmt::{self, Display};
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use object_store::ObjectMeta;
use serde::{Deserialize, Serialize};

use super::envelope::stored_as_text;
use crate::error::{Error, Result, error};

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Millis(pub u64);

impl Millis {
    /// Zero if `earlier` is not earlier, as another machine's clock may have it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub fn distance(self, other: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }

    /// When its store says that `object` was written. One that keeps no times gives the epoch.
    pub fn of_object(object: &ObjectMeta) -> Option<Self> {
        object.last_modified.timestamp_millis().try_into().ok().filter(|millis| *millis > 0).map(Self)
    }

    pub fn seconds(self) -> i64 {
        (self.0 / 1000) as i64
    }
}

fn millis_in(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

impl Add<Duration> for Millis {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis_in(duration)))
    }
}

impl Sub<Duration> for Millis {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis_in(duration)))
    }
}

/// Names a write, an edit or a table. It holds its own age, which copying its objects does not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct UniqueId {
    pub created: Millis,
    random: u64,
}

impl UniqueId {
    pub fn new(created: Millis, random: u64) -> Self {
        Self { created, random }
    }

    pub fn dated(self, created: Millis) -> Self {
        Self { created, ..self }
    }
}

impl Display for UniqueId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}{:016x}", self.created.0, self.random)
    }
}

impl FromStr for UniqueId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (created, random) = text.split_at_checked(12).filter(|_| text.len() == 28)?;
            let hex = |digits| u64::from_str_radix(digits, 16).ok();
            Some(Self::new(Millis(hex(created)?), hex(random)?))
        };
        parse().ok_or_else(|| error!(Corrupt, "'{text}' is not an id"))
    }
}

/// The stem shared by the names of one part's objects: the write that made it, and which of that
/// write's parts it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct ObjectId {
    pub write: UniqueId,
    pub number: u32,
}

impl ObjectId {
    /// `None` for a file that is not ours.
    pub fn of_file(name: &str) -> Option<Self> {
        name.split_once('.')?.0.parse().ok()
    }
}

impl Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.write, self.number)
    }
}

impl FromStr for ObjectId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (write, number) = text.split_once('-')?;
            Some(Self { write: write.parse().ok()?, number: number.parse().ok()? })
        };
        parse().ok_or_else(|| error!(Corrupt, "'{text}' is not an object id"))
    }
}

stored_as_text!(UniqueId, ObjectId);

impl Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match i64::try_from(self.0).ok().and_then(chrono::DateTime::from_timestamp_millis) {
            Some(time) => time.fmt(f),
            None => write!(f, "{} ms after 1970", self.0),
        }
    }
}
