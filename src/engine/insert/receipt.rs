//! What an insert reports.

/// What an insert has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The number of the commit that has the rows, or of the latest one if there was nothing to add. Each commit to a
    /// table has a higher number than the last. `None` if the rows are not in a MergeTree or a Log, or not yet.
    pub version: Option<u64>,
    /// The rows that it has added.
    pub rows: u64,
    /// The parts that it has added.
    pub parts: u64,
    /// Whether it added nothing because its mark, its token or its content had been seen before.
    pub is_duplicate: bool,
}

/// Its rows.
impl From<Receipt> for u64 {
    fn from(receipt: Receipt) -> Self {
        receipt.rows
    }
}

impl Receipt {
    pub(crate) fn of_rows(rows: u64) -> Self {
        Self { rows, ..Self::default() }
    }

    pub(crate) fn of_duplicate() -> Self {
        Self { is_duplicate: true, ..Self::default() }
    }
}
