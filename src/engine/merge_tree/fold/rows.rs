//! Picks columns and rows out of a batch.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;

use crate::error::Result;
use crate::types::batch_of;

pub(super) fn column<'a>(rows: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef> {
    Ok(rows.column(rows.schema_ref().index_of(name)?))
}

pub(super) fn taken(rows: &RecordBatch, positions: Vec<u32>) -> Result<RecordBatch> {
    if positions.len() == rows.num_rows() && positions.is_sorted() {
        return Ok(rows.clone());
    }
    let positions = UInt32Array::from(positions);
    let columns = rows.columns().iter().map(|values| take(values, &positions, None));
    batch_of(rows.schema_ref(), columns.collect::<Result<_, _>>()?, positions.len())
}
