//! A batch as a Memory table holds it.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::MemoryReservation;

use crate::engine::provider::Chunk;
use crate::error::{Result, error};
use crate::storage::envelope::ipc;
use crate::types::{batch_of, byte_size, cast, compacted, owned};

#[derive(Debug)]
enum Values {
    Plain(ArrayRef),
    /// An Arrow IPC stream of the one column, in zstd.
    Compressed(Box<[u8]>),
}

/// Its bytes go back to the pool when the last query lets go of it.
#[derive(Debug)]
pub(super) struct Held {
    schema: SchemaRef,
    rows: usize,
    columns: Vec<Values>,
    pub reservation: MemoryReservation,
}

impl Held {
    /// `rows` have the columns of `schema`, perhaps in other forms. It is counted beside `sibling`.
    pub fn new(
        rows: &RecordBatch,
        schema: &SchemaRef,
        compresses: bool,
        sibling: &MemoryReservation,
    ) -> Result<Arc<Self>> {
        let (mut columns, mut bytes) = (vec![], 0);
        for (values, field) in rows.columns().iter().zip(schema.fields()) {
            let mut values = owned(&cast(values, field.data_type())?)?;
            // Strings that share their bytes are spelled out, so that a limit in bytes keeps the same rows
            // however they were made.
            if values.get_buffer_memory_size() * 2 < byte_size(&values) {
                values = compacted(&values)?;
            }
            columns.push(if compresses {
                let compressed = zstd::bulk::compress(
                    &ipc::encode(&RecordBatch::try_from_iter([("values", values)])?)?,
                    1,
                )?;
                bytes += compressed.len();
                Values::Compressed(compressed.into())
            } else {
                bytes += values.get_buffer_memory_size();
                Values::Plain(values)
            });
        }
        let reservation = sibling.new_empty();
        reservation.try_grow(bytes)?;
        Ok(Arc::new(Self { schema: Arc::clone(schema), rows: rows.num_rows(), columns, reservation }))
    }

    pub fn whole(&self) -> Result<RecordBatch> {
        self.read(&self.schema)
    }
}

impl Chunk for Held {
    fn rows(&self) -> usize {
        self.rows
    }

    fn read(&self, schema: &SchemaRef) -> Result<RecordBatch> {
        let column = |name: &str| match self.schema.index_of(name).map(|position| &self.columns[position]) {
            Ok(Values::Plain(values)) => Ok(Arc::clone(values)),
            Ok(Values::Compressed(bytes)) => {
                Ok(ipc::decode(&zstd::decode_all(&bytes[..])?)?.remove_column(0))
            }
            Err(_) => Err(error!(Invalid, "there is no column {name}")),
        };
        batch_of(
            schema,
            schema.fields().iter().map(|field| column(field.name())).collect::<Result<_>>()?,
            self.rows,
        )
    }
}
