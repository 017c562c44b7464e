//! What a repair reports.

/// One thing that a repair found, and what it did about it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The table, as `database.table`. It is empty for the catalog, and for a table that is in no database.
    pub table: String,
    /// Whether rows or changes that were acknowledged may now be missing.
    pub is_loss: bool,
    /// What was wrong, and where anything has been set aside.
    pub message: String,
}

impl Finding {
    pub(crate) fn mended(message: impl Into<String>) -> Self {
        Self { table: String::new(), is_loss: false, message: message.into() }
    }

    pub(crate) fn lost(message: impl Into<String>) -> Self {
        Self { is_loss: true, ..Self::mended(message) }
    }
}
