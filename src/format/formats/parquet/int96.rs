//! The times that Spark, Hive and Impala write to Parquet: a day, and the nanoseconds into it.
//!
//! Parquet's reader makes 64 bits of nanoseconds of one, which wrap around outside 1677 to 2262, and such files often have
//! 9999-12-31 for "never". So the values are looked at first, and then read in a unit that holds them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema, TimeUnit};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{Int96, Int96Type};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{ChunkReader, SerializedPageReader};

use super::leaves::changed;
use crate::error::Result;
use crate::types::plain_type;

const STEP_ROWS: usize = 8192;

/// What some times ask of a unit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Times {
    /// The finest that holds them all.
    pub unit: TimeUnit,
    pub has_nanoseconds: bool,
}

impl Times {
    pub const NONE: Self = Self { unit: TimeUnit::Nanosecond, has_nanoseconds: false };

    fn of(time: &Int96) -> Self {
        // Milliseconds hold every day that it can name.
        let nanoseconds = i128::from(time.to_millis()) * 1_000_000;
        let below_millis = time.to_nanos().wrapping_sub(nanoseconds as i64);
        let nanoseconds = nanoseconds + i128::from(below_millis);
        let unit = match (i64::try_from(nanoseconds), i64::try_from(nanoseconds / 1000)) {
            (Ok(_), _) => TimeUnit::Nanosecond,
            (_, Ok(_)) => TimeUnit::Microsecond,
            _ => TimeUnit::Millisecond,
        };
        Self { unit, has_nanoseconds: below_millis % 1000 != 0 }
    }

    /// With those of a chunk that has `rows`.
    pub fn and_chunk(
        mut self,
        input: impl ChunkReader + 'static,
        chunk: &ColumnChunkMetaData,
        rows: usize,
    ) -> Result<Self> {
        let pages = SerializedPageReader::new(Arc::new(input), chunk, rows, None)?;
        let mut reader = ColumnReaderImpl::<Int96Type>::new(chunk.column_descr_ptr(), Box::new(pages));
        loop {
            let mut values = vec![];
            let (.., levels) =
                reader.read_records(STEP_ROWS, Some(&mut vec![]), Some(&mut vec![]), &mut values)?;
            for times in values.iter().map(Self::of) {
                self.unit = self.unit.min(times.unit);
                self.has_nanoseconds |= times.has_nanoseconds;
            }
            if levels == 0 {
                return Ok(self);
            }
        }
    }
}

/// `schema` with no time in a finer unit than `leaves` has for it, in the order of Parquet's columns.
pub(super) fn coarsened(schema: &Schema, leaves: &[Times]) -> Schema {
    changed(schema, |leaf, own| match (plain_type(own), leaves.get(leaf)) {
        (DataType::Timestamp(unit, zone), Some(times)) => DataType::Timestamp(unit.min(times.unit), zone),
        _ => own.clone(),
    })
}
