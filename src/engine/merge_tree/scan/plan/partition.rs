//! What one partition of a scan reads, and the stream that reads it.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::exec::MergeTreeExec;
use crate::engine::merge_tree::scan::read::{
    PartRanges, Task, Tightened, batches, merge_streams, merge_task_rows,
};
use crate::engine::merge_tree::write::WriteSizes;
use crate::error::Result;
use crate::exec::yielding;
use crate::storage::limit_of;
use crate::tasks::spawn;
use crate::types::sliced;

const MAX_TASK_ROWS: usize = 128 << 10;
/// An ordered read often ends at a LIMIT, so it starts with small tasks and makes small batches.
const ORDERED_BATCH_ROWS: usize = 1024;
/// How far each partition reads ahead on a remote disk.
const PREFETCHED_TASKS: usize = 8;

impl MergeTreeExec {
    pub(super) fn read(&self, partition: usize, context: &TaskContext) -> Result<SendableRecordBatchStream> {
        let (tasks, batch_rows) = (self.tasks(partition), context.session_config().batch_size());
        let pool = Arc::clone(context.memory_pool());
        Ok(match &self.order {
            Some(order) => {
                // The merge encodes the keys of a whole batch from each part.
                let wanted = batch_rows.min(self.fetch.unwrap_or(usize::MAX).max(1));
                let streams = tasks.into_iter().map(|tasks| self.stream(tasks, wanted, &pool)).collect();
                merge_streams(streams, &self.schema(), Some(order), wanted.min(ORDERED_BATCH_ROWS), &pool)?
            }
            None if let Some(top) = self.top => {
                let exec = self.clone();
                let second_pass = async move {
                    let tasks = top.narrow(&exec.scan, tasks.into_iter().flatten().collect()).await?;
                    Ok::<_, DataFusionError>(exec.stream(tasks, batch_rows, &pool))
                };
                Box::pin(RecordBatchStreamAdapter::new(
                    self.schema(),
                    stream::once(second_pass).try_flatten(),
                ))
            }
            None => self.stream(tasks.into_iter().flatten().collect(), batch_rows, &pool),
        })
    }

    fn is_reversed(&self) -> bool {
        self.order.as_ref().map_or(self.prefers_reverse, |order| self.scan.along_key(order).is_reversed)
    }

    /// For each part, the tasks that fall to `partition`. They are dealt in turn, so that each partition
    /// can be run alone, and one large part uses them all. So no memory limit may change them.
    fn tasks(&self, partition: usize) -> Vec<Vec<Task>> {
        let partitions = self.properties.partitioning.partition_count();
        let full_rows = (self.scan.rows / (partitions * 4)).clamp(1, MAX_TASK_ROWS);
        let mut turn = 0;
        let of_part = |part: &Arc<PartRanges>| {
            // An ordered read holds a task of every part at once.
            let streams = self.scan.parts.len() * partitions;
            let full_rows = if self.order.is_some() {
                full_rows.min(merge_task_rows(&part.reader.part, streams, WriteSizes::within(usize::MAX)))
            } else {
                full_rows
            };
            let mut pieces: Vec<_> = part.pieces().collect();
            if self.is_reversed() {
                pieces.reverse();
            }
            let mut rows = if self.order.is_some() || !self.dynamic.exprs.is_empty() {
                ORDERED_BATCH_ROWS / 2
            } else {
                full_rows
            };
            let mut tasks = Task::cut(part, pieces.into_iter(), || {
                rows = (rows * 2).min(full_rows);
                rows
            });
            tasks.retain(|_| {
                turn += 1;
                (turn - 1) % partitions == partition
            });
            tasks
        };
        self.scan.parts.iter().map(of_part).filter(|tasks| !tasks.is_empty()).collect()
    }

    fn stream(
        &self,
        tasks: Vec<Task>,
        batch_rows: usize,
        pool: &Arc<dyn MemoryPool>,
    ) -> SendableRecordBatchStream {
        let is_remote = tasks.iter().any(|task| task.part.reader.data.disk.is_remote);
        // An ordered read has a stream for every part, and may end early.
        let ahead = if !is_remote {
            0
        } else if self.order.is_some() {
            1
        } else {
            PREFETCHED_TASKS
        };
        let (scan, is_reversed) = (Arc::clone(&self.scan), self.is_reversed());
        let streams = self.properties.partitioning.partition_count()
            * if self.order.is_some() { scan.parts.len() } else { 1 };
        let task_bytes = limit_of(pool) / 8 / (streams * (ahead + 1)).max(1);
        let tasks =
            tasks.into_iter().flat_map(move |task| task.within(task_bytes, &scan.reading, is_reversed));
        // The merge of an ordered read counts the batches of its inputs.
        let memory = self.order.is_none().then(|| MemoryConsumer::new(self.name()).register(pool));
        let start = (self.clone(), tasks, Arc::new(Tightened::default()), VecDeque::new(), memory);
        let rows = stream::try_unfold(
            start,
            move |(exec, mut tasks, mut tightened, mut running, memory)| async move {
                tightened.refresh(&exec.dynamic, &exec.scan)?;
                for (task, bytes) in tasks.by_ref().take(ahead + 1 - running.len()) {
                    // A scan can neither spill nor do with less, so it only counts, and the operators give way.
                    memory.iter().for_each(|memory| memory.resize(bytes * (ahead + 1)));
                    exec.granules.add(task.granules());
                    exec.rows_read.add(task.pieces.iter().map(|piece| piece.rows.len()).sum());
                    let (scan, tightened) = (Arc::clone(&exec.scan), Arc::clone(&tightened));
                    let run = async move { task.select(&scan.reading, &tightened).await };
                    running.push_back(if is_remote { spawn(run).boxed() } else { run.boxed() });
                }
                let Some(next) = running.pop_front() else { return Ok(None) };
                let outputs = batches(next.await?, exec.schema());
                let outputs: Box<dyn Iterator<Item = Result<RecordBatch>> + Send> = match exec.is_reversed()
                    && exec.order.is_some()
                {
                    true => Box::new(Vec::from_iter(outputs).into_iter().rev().map(|rows| reversed(&rows?))),
                    false => Box::new(outputs),
                };
                // A task that is all cached, and all filtered out, would otherwise never yield.
                tokio::task::consume_budget().await;
                let sized = stream::iter(outputs)
                    .map_ok(move |rows| stream::iter(sliced(rows, batch_rows)).map(Ok::<_, DataFusionError>));
                Ok::<_, DataFusionError>(Some((
                    sized.err_into::<DataFusionError>().try_flatten(),
                    (exec, tasks, tightened, running, memory),
                )))
            },
        );
        Box::pin(RecordBatchStreamAdapter::new(self.schema(), yielding(rows.try_flatten())))
    }
}

fn reversed(rows: &RecordBatch) -> Result<RecordBatch> {
    Ok(take_record_batch(rows, &UInt32Array::from_iter_values((0..rows.num_rows() as u32).rev()))?)
}
