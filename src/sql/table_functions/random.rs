//! The table function `generateRandom('structure'[, seed[, max_string_length[, max_array_length]]])`.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::stream;

use crate::error::{Result, bail};
use crate::exec::yielding;
use crate::format::read::parse_structure;
use crate::functions::Operand;
use crate::types::{ColumnType, RandomValues};

/// A batch stays small however long its strings and arrays are.
const ROWS: usize = 1024;
const MAX_LENGTH: u64 = 1000;

#[derive(Debug)]
struct Random {
    schema: SchemaRef,
    types: Vec<ColumnType>,
    values: RandomValues,
}

pub(in crate::sql) fn generate_random(args: &[Operand]) -> Result<Arc<dyn TableProvider>> {
    let number = |at: usize, default: u64| {
        args.get(at).map_or(Some(default), |arg| u64::try_from(arg.integer()?).ok())
    };
    let (Some(columns), Some(seed), Some(strings @ ..=MAX_LENGTH), Some(arrays @ ..=MAX_LENGTH), ..=4) = (
        args.first().and_then(Operand::text),
        number(1, rand::random()),
        number(2, 10),
        number(3, 10),
        args.len(),
    ) else {
        bail!(
            Invalid,
            "generateRandom takes a structure, a seed, and the lengths of the longest string and array, each up to {MAX_LENGTH}"
        );
    };
    let columns = parse_structure(columns)?;
    let schema = Arc::new(Schema::new(Vec::from_iter(columns.iter().map(|(name, of)| of.field(name)))));
    let values = RandomValues::new(seed, strings as usize, arrays as usize);
    let rows = Random {
        schema: Arc::clone(&schema),
        types: columns.into_iter().map(|(_, of)| of).collect(),
        values,
    };
    Ok(Arc::new(StreamingTable::try_new(schema, vec![Arc::new(rows)])?))
}

impl PartitionStream for Random {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (schema, types, mut values) = (Arc::clone(&self.schema), self.types.clone(), self.values.clone());
        let batches = stream::repeat_with(move || {
            let columns = types.iter().map(|of| values.column(of, ROWS)).collect::<Result<_>>()?;
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), yielding(batches)))
    }
}
