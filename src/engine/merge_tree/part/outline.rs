//! A column's *outline* is the sizes of its arrays or maps, or else which of its rows are NULL.
//!
//! Parquet has these only in the pages of the values. So where they take far fewer bytes than those, they are written
//! again after the row group, where other readers do not look.

use datafusion::arrow::datatypes::Field;

use crate::types::{Accessor, Subcolumn};

/// Less is read about as fast as its outline would be.
pub(super) const MIN_COLUMN_BYTES: usize = 8 << 10;
/// The column must be so many times as large as its outline.
pub(super) const MIN_RATIO: usize = 8;

/// `None` for a column that has none.
pub(super) fn outline_of(column: &Field) -> Option<Subcolumn> {
    [Accessor::Size, Accessor::Null]
        .into_iter()
        .find_map(|accessor| Subcolumn::whole(column.clone()).then(accessor))
}
