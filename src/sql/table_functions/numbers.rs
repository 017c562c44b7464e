//! The table function `numbers([[first,] count])`.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::stream;

use crate::error::{Result, bail};
use crate::exec::yielding;
use crate::functions::Operand;
use crate::types::{Kind, Overflow};

#[derive(Debug)]
struct Numbers {
    schema: SchemaRef,
    range: Range<u64>,
}

pub(super) fn table(args: &[Operand]) -> Result<Arc<dyn TableProvider>> {
    let whole = |arg: &Operand| {
        Ok(arg.converted(&Kind::UINT64.into(), Overflow::Refuse)?.integer().unwrap_or(0) as u64)
    };
    let range =
        match args.iter().map(whole).collect::<Result<Vec<_>>>().map_err(|error| error.at("numbers"))?[..] {
            [] => 0..u64::MAX,
            [count] => 0..count,
            [first, count] if let Some(end) = first.checked_add(count) => first..end,
            _ => bail!(Invalid, "numbers takes a count, or a first number and a count, within UInt64"),
        };
    let schema = Arc::new(Schema::new(vec![Field::new("number", DataType::UInt64, false)]));
    Ok(Arc::new(StreamingTable::try_new(Arc::clone(&schema), vec![Arc::new(Numbers { schema, range })])?))
}

impl PartitionStream for Numbers {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (schema, end, rows) =
            (Arc::clone(&self.schema), self.range.end, context.session_config().batch_size());
        let batches = self.range.clone().step_by(rows).map(move |first| {
            let numbers = UInt64Array::from_iter_values(first..end.min(first.saturating_add(rows as u64)));
            Ok(RecordBatch::try_new(Arc::clone(&schema), vec![Arc::new(numbers)])?)
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), yielding(stream::iter(batches))))
    }
}
