//! Finds the strings of a Parquet file that are not UTF-8, though it says that they are.

use std::sync::Arc;

use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::ByteArrayType;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{ChunkReader, SerializedPageReader};

use crate::error::Result;

const STEP_ROWS: usize = 8192;

/// Whether there is one in the first `sample` of a chunk's `rows`.
pub(super) fn has_bytes(
    input: impl ChunkReader + 'static,
    chunk: &ColumnChunkMetaData,
    rows: usize,
    mut sample: usize,
) -> Result<bool> {
    let pages = SerializedPageReader::new(Arc::new(input), chunk, rows, None)?;
    let mut reader = ColumnReaderImpl::<ByteArrayType>::new(chunk.column_descr_ptr(), Box::new(pages));
    while sample > 0 {
        let mut values = vec![];
        let (read, _, levels) =
            reader.read_records(sample.min(STEP_ROWS), Some(&mut vec![]), Some(&mut vec![]), &mut values)?;
        if values.iter().any(|value| str::from_utf8(value.data()).is_err()) {
            return Ok(true);
        }
        sample = if levels == 0 { 0 } else { sample.saturating_sub(read) };
    }
    Ok(false)
}
