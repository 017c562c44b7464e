//! Which engine a table has, and what the engines other than MergeTree can be told.

use std::fmt::{self, Display};

use super::settings::{settings, unknown};
use crate::error::{Result, bail};
use crate::syntax::{Literal, quote};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum EngineKind {
    #[default]
    MergeTree,
    Log,
    TinyLog,
    StripeLog,
    Memory,
    Null,
    Buffer {
        /// Its database and table.
        destination: Option<[String; 2]>,
        limits: BufferLimits,
    },
    /// It is a view of the tables whose names match.
    Merge {
        database: String,
        pattern: String,
    },
}

impl EngineKind {
    pub const WITHOUT_ARGUMENTS: [Self; 6] =
        [Self::MergeTree, Self::Log, Self::TinyLog, Self::StripeLog, Self::Memory, Self::Null];

    pub fn name(&self) -> String {
        match self {
            Self::Buffer { .. } => "Buffer".into(),
            Self::Merge { .. } => "Merge".into(),
            _ => format!("{self:?}"),
        }
    }

    pub fn is_log(&self) -> bool {
        matches!(self, Self::Log | Self::TinyLog | Self::StripeLog)
    }
}

impl Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::Merge { database, pattern } = self {
            return write!(f, "Merge({}, {})", quote::string(database), quote::string(pattern));
        }
        let Self::Buffer { destination, limits: BufferLimits { layers, min, max, flush } } = self else {
            return f.write_str(&self.name());
        };
        let [database, table] = destination.clone().unwrap_or_default().map(|name| quote::string(&name));
        let numbers =
            [*layers, min.millis / 1000, max.millis / 1000, min.rows, max.rows, min.bytes, max.bytes];
        let optional = Some([flush.millis / 1000, flush.rows, flush.bytes]).filter(|flush| *flush != [0; 3]);
        let numbers: Vec<_> = numbers
            .into_iter()
            .chain(optional.into_iter().flatten())
            .map(|number| number.to_string())
            .collect();
        write!(f, "Buffer({database}, {table}, {})", numbers.join(", "))
    }
}

/// The age and size of a Buffer's layer, or a limit on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extent {
    pub millis: u64,
    pub rows: u64,
    pub bytes: u64,
}

impl Extent {
    fn beside(self, limit: Self) -> [(u64, u64); 3] {
        [(self.millis, limit.millis), (self.rows, limit.rows), (self.bytes, limit.bytes)]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BufferLimits {
    pub layers: u64,
    pub min: Extent,
    pub max: Extent,
    /// 0 is no limit.
    pub flush: Extent,
}

impl Default for BufferLimits {
    fn default() -> Self {
        let min = Extent { millis: 10_000, rows: 10_000, bytes: 10_000_000 };
        Self {
            layers: 1,
            min,
            max: Extent { millis: 100_000, rows: 1_000_000, bytes: 100_000_000 },
            flush: Extent::default(),
        }
    }
}

impl BufferLimits {
    pub fn check(&self) -> Result<()> {
        if !(1..=1024).contains(&self.layers) {
            bail!(Invalid, "a Buffer has 1 to 1024 layers, not {}", self.layers);
        }
        Ok(())
    }

    pub fn is_full(&self, layer: Extent) -> bool {
        layer.rows > self.max.rows || layer.bytes > self.max.bytes
    }

    pub fn must_flush(&self, layer: Extent) -> bool {
        let is_past = |(value, limit): (u64, u64)| value > limit;
        layer.beside(self.min).into_iter().all(is_past) || layer.beside(self.max).into_iter().any(is_past)
    }

    /// Only in the background.
    pub fn may_flush(&self, layer: Extent) -> bool {
        layer.beside(self.flush).into_iter().any(|(value, limit)| limit > 0 && value > limit)
    }
}

settings! {
    pub(crate) struct MemorySettings {
        min_rows_to_keep: u64 = 0,
        /// 0 is no limit, here and for bytes.
        max_rows_to_keep: u64 = 0,
        min_bytes_to_keep: u64 = 0,
        max_bytes_to_keep: u64 = 0,
        compress: bool = false,
    }
}

settings! {
    pub(crate) struct BufferSettings {
        durable: bool = false,
    }
}

pub(super) fn assign_all(
    given: &[(String, Literal)],
    mut assign: impl FnMut(&str, &str) -> Result<bool>,
) -> Result<()> {
    given
        .iter()
        .try_for_each(|(name, value)| if assign(name, &value.plain())? { Ok(()) } else { Err(unknown(name)) })
}

impl MemorySettings {
    pub fn new(given: &[(String, Literal)]) -> Result<Self> {
        let mut settings = Self::default();
        assign_all(given, |name, text| settings.assign(name, text))?;
        if settings.min_rows_to_keep > settings.max_rows_to_keep
            || settings.min_bytes_to_keep > settings.max_bytes_to_keep
        {
            bail!(
                Invalid,
                "min_rows_to_keep and min_bytes_to_keep each need a maximum that is at least as large"
            );
        }
        Ok(settings)
    }
}

impl BufferSettings {
    pub fn new(given: &[(String, Literal)]) -> Result<Self> {
        let mut settings = Self::default();
        assign_all(given, |name, text| settings.assign(name, text)).map(|()| settings)
    }
}
