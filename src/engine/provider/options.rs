//! The ways to read a table from a plain session.

use std::time::SystemTime;

use super::request::Modifiers;
use super::sample::Sample;
use crate::error::{Result, bail};
use crate::storage::Millis;

/// How a table is read. The options combine.
///
/// ```
/// # fn read(table: &datafusion_mergetree::MergeTree) -> datafusion_mergetree::Result<()> {
/// use datafusion_mergetree::ReadOptions;
///
/// let provider = table.read(ReadOptions::default().with_final().with_sample(0.1, 0.0).with_hidden_columns())?;
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct ReadOptions {
    is_final: bool,
    sample: Option<(f64, f64)>,
    pub(super) shows_hidden: bool,
    pub(super) as_of: Option<AsOf>,
}

/// Which of a table's versions is meant.
#[derive(Clone, Copy, Debug)]
pub(crate) enum AsOf {
    Version(u64),
    /// The latest at that time.
    Time(Millis),
}

impl ReadOptions {
    /// As `FINAL`: what the engine's rule leaves of each key, whether or not merges have run.
    pub fn with_final(self) -> Self {
        Self { is_final: true, ..self }
    }

    /// The share `size` of the table by its `SAMPLE BY` key, after the share `offset`. Both are from 0 to 1.
    pub fn with_sample(self, size: f64, offset: f64) -> Self {
        Self { sample: Some((size, offset)), ..self }
    }

    /// With the MATERIALIZED, ALIAS and virtual columns after the others.
    pub fn with_hidden_columns(self) -> Self {
        Self { shows_hidden: true, ..self }
    }

    /// The rows and columns that a MergeTree or a Log had at `version`. Only a `snapshot` takes it.
    pub fn with_version(self, version: u64) -> Self {
        Self { as_of: Some(AsOf::Version(version)), ..self }
    }

    /// As [`Self::with_version`], for the version that was the latest at `time`.
    pub fn with_timestamp(self, time: SystemTime) -> Self {
        let time = Millis::default() + time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { as_of: Some(AsOf::Time(time)), ..self }
    }

    pub(super) fn modifiers(&self) -> Result<Modifiers> {
        let sample = |(size, offset): (f64, f64)| {
            if !(size > 0.0 && size <= 1.0) {
                bail!(Invalid, "a sample's size is above 0 and at most 1, not {size}");
            }
            Sample::new(&format!("{size:.12}"), &format!("{offset:.12}"))
        };
        Ok(Modifiers {
            is_final: self.is_final,
            sample: self.sample.map(sample).transpose()?,
            ..Modifiers::default()
        })
    }
}
