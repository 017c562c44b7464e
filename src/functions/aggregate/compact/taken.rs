//! Which rows of a batch count.

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;

/// The rows that an aggregate takes. `None` is all.
pub(super) fn taken_rows(
    values: &ArrayRef,
    filter: Option<&BooleanArray>,
    skips_nulls: bool,
) -> Option<BooleanBuffer> {
    let passed = filter.map(|filter| {
        filter.nulls().map_or_else(|| filter.values().clone(), |nulls| filter.values() & nulls.inner())
    });
    let valid = values.logical_nulls().filter(|_| skips_nulls).map(|nulls| nulls.into_inner());
    passed.into_iter().chain(valid).reduce(|a, b| &a & &b)
}
