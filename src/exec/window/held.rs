//! What one run of a window holds, going by the rows that enter and leave it.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::windows::BoundedWindowAggExec;
use datafusion::physical_plan::{ExecutionPlan, InputOrderMode};

use crate::types::rows_size;

#[derive(Debug)]
pub(super) struct Held {
    /// Those that have gone in and have not come out.
    rows: usize,
    functions: usize,
    memory: MemoryReservation,
    /// `None` for a window that gives nothing before its last row.
    strings: Option<Strings>,
}

/// A window that streams drops old rows, but keeps the buffers of their strings until their partition ends.
#[derive(Debug)]
struct Strings {
    /// Empty if no partition ends before the input does.
    partition_by: Vec<Arc<dyn PhysicalExpr>>,
    partition: Vec<ScalarValue>,
    addresses: BTreeSet<usize>,
    bytes: usize,
    memory: MemoryReservation,
}

impl Strings {
    fn add(&mut self, rows: &RecordBatch) -> DataFusionResult<()> {
        let Some(last) = rows.num_rows().checked_sub(1).map(|last| rows.slice(last, 1)) else {
            return Ok(());
        };
        let value = |key: &Arc<dyn PhysicalExpr>| {
            ScalarValue::try_from_array(&key.evaluate(&last)?.into_array(1)?, 0)
        };
        let partition = self.partition_by.iter().map(value).collect::<DataFusionResult<Vec<_>>>()?;
        if partition != self.partition {
            (self.partition, self.addresses, self.bytes) = (partition, BTreeSet::new(), 0);
        }
        rows.columns().iter().for_each(|column| self.add_buffers(&column.to_data()));
        Ok(())
    }

    fn add_buffers(&mut self, data: &ArrayData) {
        if matches!(data.data_type(), DataType::Utf8View | DataType::BinaryView) {
            for buffer in data.buffers().iter().skip(1) {
                if self.addresses.insert(buffer.data_ptr().as_ptr().addr()) {
                    self.bytes += buffer.capacity().max(buffer.len());
                }
            }
        }
        data.child_data().iter().for_each(|child| self.add_buffers(child));
    }
}

impl Held {
    pub fn new(window: &dyn ExecutionPlan, functions: usize, memory: MemoryReservation) -> Self {
        let strings = window.downcast_ref::<BoundedWindowAggExec>().map(|window| {
            let first =
                window.window_expr().first().filter(|_| window.input_order_mode == InputOrderMode::Sorted);
            Strings {
                partition_by: first.map_or(vec![], |function| function.partition_by().to_vec()),
                partition: vec![],
                addresses: BTreeSet::new(),
                bytes: 0,
                memory: memory.new_empty(),
            }
        });
        Self { rows: 0, functions, memory, strings }
    }

    /// It copies the rows into one batch, and has one function's results as single values before they are an array.
    pub fn enter(&mut self, rows: &RecordBatch) -> DataFusionResult<()> {
        const RESULT_BYTES: usize = 16;
        self.rows += rows.num_rows();
        self.strings.iter_mut().try_for_each(|strings| strings.add(rows))?;
        let results = rows.num_rows() * (size_of::<ScalarValue>() + self.functions * RESULT_BYTES);
        self.memory.try_grow(2 * rows_size(rows) + results)
    }

    /// `output` is a slice of the rows that the window keeps, so its buffers show those too.
    pub fn gives(&self, output: &RecordBatch) -> DataFusionResult<()> {
        let Some(strings) = &self.strings else { return Ok(()) };
        strings.memory.try_resize(strings.bytes.max(get_record_batch_memory_size(output)))
    }

    pub fn leave(&mut self, rows: usize) {
        let left = self.rows.saturating_sub(rows);
        self.memory.resize(self.memory.size() / self.rows.max(1) * left);
        self.rows = left;
    }
}
