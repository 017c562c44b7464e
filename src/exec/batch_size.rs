//! How large batches may be under a memory limit.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::LogicalPlan;

use crate::error::Result;
use crate::types::{batch_of, owned, sliced};

/// Smaller batches would cost more time than they save memory.
const MIN_BATCH_ROWS: usize = 256;

/// The most rows for a batch of `plan`. Nobody counts a batch on its way between operators, so those of all
/// `threads` together must be a small part of the `limit`.
pub(crate) fn batch_rows(plan: &LogicalPlan, limit: usize, threads: usize) -> usize {
    let mut widest = 1;
    _ = plan.apply(|node| {
        // A scan makes small batches, and only of the columns that the steps above it use.
        if matches!(node, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
            widest =
                widest.max(node.schema().fields().iter().map(|field| value_bytes(field.data_type())).sum());
        }
        Ok(TreeNodeRecursion::Continue)
    });
    (limit / 32 / threads.max(1) / widest).max(MIN_BATCH_ROWS)
}

/// A guess, where values differ in size.
fn value_bytes(data_type: &DataType) -> usize {
    match data_type {
        DataType::Boolean | DataType::Null => 1,
        DataType::Struct(fields) => fields.iter().map(|field| value_bytes(field.data_type())).sum(),
        other => other.primitive_width().unwrap_or(64),
    }
}

/// `rows` in batches of at most `size`. A sort counts each as all the buffers that it shares, so if that makes more than
/// `max_counted` bytes, they get buffers of their own.
pub(super) fn batches(
    rows: RecordBatch,
    size: usize,
    max_counted: usize,
) -> impl Iterator<Item = Result<RecordBatch>> {
    let counted = rows.get_array_memory_size().saturating_mul(rows.num_rows().div_ceil(size));
    sliced(rows, size).map(move |slice| {
        if counted <= max_counted {
            return Ok(slice);
        }
        batch_of(
            slice.schema_ref(),
            slice.columns().iter().map(owned).collect::<Result<_>>()?,
            slice.num_rows(),
        )
    })
}
