//! Several sorted parts as one sorted stream.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, UnboundedMemoryPool};
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet};
use datafusion::physical_plan::sorts::streaming_merge::StreamingMergeBuilder;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};

use super::dynamic::Tightened;
use super::plan::open_parts;
use super::source::{Place, Source, block_columns};
use super::task::{PartRanges, Reading, Task};
use crate::engine::merge_tree::part::{Part, ReadMetrics};
use crate::engine::merge_tree::table::Table;
use crate::environment::Workers;
use crate::error::Result;

/// What the inputs of a merge hold between them, unless one block of each is more.
const MERGE_READ_BYTES: u64 = 64 << 20;
const MERGE_BATCH_BYTES: u64 = 8 << 20;

fn row_bytes(part: &Part) -> u64 {
    part.data.uncompressed_bytes.div_ceil(part.data.rows).max(1)
}

/// How much of `part` to read at a time, as one of so many `streams`.
pub(super) fn merge_task_rows(part: &Part, streams: usize) -> usize {
    (MERGE_READ_BYTES / streams as u64 / row_bytes(part)) as usize
}

/// Among equal keys, the rows of an earlier stream come first.
pub(super) fn merge_streams(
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
    workers: &Workers,
) -> Result<SendableRecordBatchStream> {
    let schema = Arc::clone(&table.schema);
    let columns = [schema.columns().stored(), block_columns(&schema)].concat();
    let sources = columns.iter().map(|column| Source::plain(column, &schema)).collect::<Result<Vec<_>>>()?;
    let output =
        Arc::new(Schema::new(sources.iter().map(|source| Arc::clone(&source.field)).collect::<Vec<_>>()));
    let reading = Arc::new(Reading {
        schema,
        sources,
        output: Arc::clone(&output),
        steps: vec![],
        workers: Some(workers.clone()),
    });

    let (mut streams, mut widest_row) = (vec![], 1);
    for reader in open_parts(table, parts.to_vec(), false, &ReadMetrics::default()).await? {
        widest_row = widest_row.max(row_bytes(&reader.part));
        let (granules, place) = (0..reader.meta.marks.granules, Place { index: 0, starting_offset: 0 });
        let part = Arc::new(PartRanges { reader, place, granules: vec![granules.clone()] });
        let task_rows = merge_task_rows(&part.reader.part, parts.len());
        let tasks = Task::cut(&part, part.reader.meta.marks.pieces(granules), || task_rows);
        let reading = Arc::clone(&reading);
        let run = move |task: Task| {
            let reading = Arc::clone(&reading);
            async move { task.run(&reading, &Tightened::default()).await.map(|rows| stream::iter(rows).map(Ok)) }
        };
        let batches = stream::iter(tasks).then(run).map_err(DataFusionError::from).try_flatten();
        streams.push(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&output), batches))
            as SendableRecordBatchStream);
    }
    let batch_rows = (MERGE_BATCH_BYTES / widest_row).clamp(1, 8192) as usize;
    let pool: Arc<dyn MemoryPool> = Arc::new(UnboundedMemoryPool::default());
    merge_streams(streams, &output, table.schema.sorting_key.ordering().as_ref(), batch_rows, &pool)
}
