//! Several sorted parts as one sorted stream.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool};
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet};
use datafusion::physical_plan::sorts::streaming_merge::StreamingMergeBuilder;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, stream};

use super::ranges::PartRanges;
use super::reading::Reading;
use crate::engine::merge_tree::fold::{Merger, Pass, Rule};
use crate::engine::merge_tree::part::{Part, PartReader, Place, ReadMetrics, block_columns};
use crate::engine::merge_tree::table::{Table, open_parts};
use crate::engine::merge_tree::write::WriteSizes;
use crate::error::Result;
use crate::tasks::Workers;

fn row_bytes(part: &Part) -> usize {
    part.data.uncompressed_bytes.div_ceil(part.data.rows).max(1) as usize
}

/// How much of `part` to read at a time, as one of so many `streams`.
pub(crate) fn merge_task_rows(part: &Part, streams: usize, sizes: WriteSizes) -> usize {
    sizes.read_bytes() / streams / row_bytes(part)
}

/// Among equal keys, the rows of an earlier stream come first.
pub(crate) fn merge_streams(
    mut streams: Vec<SendableRecordBatchStream>,
    schema: &SchemaRef,
    order: Option<&LexOrdering>,
    batch_rows: usize,
    pool: &Arc<dyn MemoryPool>,
) -> Result<SendableRecordBatchStream> {
    Ok(match order {
        _ if streams.len() == 1 => streams.remove(0),
        Some(order) if !streams.is_empty() => StreamingMergeBuilder::new()
            .with_streams(streams)
            .with_schema(Arc::clone(schema))
            .with_expressions(order)
            .with_batch_size(batch_rows)
            .with_round_robin_tie_breaker(false)
            .with_metrics(BaselineMetrics::new(&ExecutionPlanMetricsSet::new(), 0))
            .with_reservation(MemoryConsumer::new("MergeTree parts").register(pool))
            .build()?,
        _ => Box::pin(RecordBatchStreamAdapter::new(Arc::clone(schema), stream::iter(streams).flatten())),
    })
}

/// All that a merge of `parts` writes, in order.
pub(crate) async fn read_merged(
    table: &Table,
    parts: &[Part],
    rule: Arc<Rule>,
    pass: Pass,
    workers: &Workers,
) -> Result<Merger> {
    let columns = [table.schema.columns().stored(), block_columns(&table.schema)].concat();
    let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
    let reading = Arc::new(Reading {
        workers: Some(workers.clone()),
        ..Reading::plain(&table.schema, &names, &[], false)?
    });
    let sizes = WriteSizes::new(table, workers.memory_limit);
    let input = |reader: PartReader| {
        let task_rows = merge_task_rows(&reader.part, parts.len(), sizes);
        Arc::new(PartRanges::whole(reader, Place::default())).stream(&reading, task_rows)
    };
    let inputs = open_parts(table, parts.to_vec(), false, &ReadMetrics::default())
        .await?
        .into_iter()
        .map(input)
        .collect();
    let mut merger =
        Merger::new(inputs, &reading.output, &table.schema.sorting_key, rule, pass, names.len())?;
    merger.limit_window(sizes.window_bytes(), parts.iter().map(row_bytes).max().unwrap_or(1));
    merger.workers = Some(workers.clone());
    Ok(merger)
}
