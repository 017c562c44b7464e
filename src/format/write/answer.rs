//! The rows to write.

use std::io::Write;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use crate::error::Result;
use crate::format::read::Structure;
use crate::types::Speller;

pub(crate) type Output<'a> = &'a mut (dyn Write + Send);

/// The rows of a query. Their structure knows types that the batches have lost, such as an Enum's names.
pub(crate) struct Answer {
    pub structure: Structure,
    pub batches: SendableRecordBatchStream,
}

impl Answer {
    /// The next batch's length, and its columns.
    pub async fn next_spelled(&mut self) -> Result<Option<(usize, Vec<Speller>)>> {
        let spell = |batch: RecordBatch| {
            let columns =
                batch.columns().iter().zip(&self.structure).map(|(values, (_, of))| Speller::new(values, of));
            Ok((batch.num_rows(), columns.collect::<Result<_>>()?))
        };
        self.batches.try_next().await?.map(spell).transpose()
    }
}
