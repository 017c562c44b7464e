//! Who holds memory.

/// What an [`Environment`](crate::Environment) has in memory at one moment. Every figure is in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryUsage {
    /// The budget for all the others together. `u64::MAX` if there is none.
    pub limit: u64,
    /// The cache of decoded blocks and skip indexes.
    pub cache: u64,
    /// The cache of parts' marks, primary indexes and deleted rows.
    pub metadata: u64,
    /// The scans and operators of running statements.
    pub queries: u64,
    /// The rows that inserts are gathering, sorting and writing.
    pub inserts: u64,
    /// Running merges.
    pub merges: u64,
    /// The rows in Buffers.
    pub buffers: u64,
    /// The rows in Memory tables.
    pub memory_tables: u64,
}

impl MemoryUsage {
    /// The bytes in use by all owners.
    pub fn total(&self) -> u64 {
        let caches = self.cache + self.metadata;
        caches + self.queries + self.inserts + self.merges + self.buffers + self.memory_tables
    }
}

/// What reserves memory. The caches do not: they fill what the others leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Queries,
    /// An insert's rows, until there are enough for a part.
    Gathering,
    Inserts,
    Merges,
    Buffers,
    MemoryTables,
}

impl Owner {
    pub(super) const COUNT: usize = 6;

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Queries => "a query",
            Self::Gathering | Self::Inserts => "an insert",
            Self::Merges => "a merge",
            Self::Buffers => "a Buffer",
            Self::MemoryTables => "a Memory table",
        }
    }
}
