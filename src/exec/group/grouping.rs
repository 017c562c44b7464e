//! One partition of a grouping from its first row to its last group, within the memory that it is granted.
//!
//! A first stage that is refused memory hands on its groups and starts again. Any other writes them to a file, in
//! buckets, and at the end groups each bucket alone in the same way.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{DiskManager, TaskContext};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, SpillMetrics, Time};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::buckets::Buckets;
use super::spill::{Spill, SpilledBucket};
use crate::error::Result;
use crate::types::sliced;

/// By then the groups are in a million buckets, and what still does not fit is one group's state.
const MAX_LEVEL: u64 = 4;
/// So many rows are dealt to the buckets of a file at a time.
const SPILL_ROWS: usize = 128 << 10;

pub(super) struct Grouping {
    plan: Arc<AggregateExec>,
    /// The plan's input, or a spilled bucket. `None` while groups are given out.
    input: Option<BoxStream<'static, Result<RecordBatch>>>,
    buckets: Buckets,
    /// What has been spilled of this input.
    spill: Option<Spill>,
    unread: Vec<SpilledBucket>,
    spillable: MemoryReservation,
    /// Takes the other's place while spilling would not help, since a pool grants such a one more.
    unspillable: MemoryReservation,
    disk: Arc<DiskManager>,
    elapsed: Time,
    spill_metrics: SpillMetrics,
}

impl Grouping {
    pub fn new(
        plan: &Arc<AggregateExec>,
        partition: usize,
        context: &Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Self> {
        let consumer = || MemoryConsumer::new(format!("GroupExec[{partition}]"));
        Ok(Self {
            plan: Arc::clone(plan),
            input: Some(plan.input().execute(partition, Arc::clone(context))?.err_into().boxed()),
            buckets: Buckets::new(plan, 0)?,
            spill: None,
            unread: vec![],
            spillable: consumer().with_can_spill(true).register(context.memory_pool()),
            unspillable: consumer().register(context.memory_pool()),
            disk: Arc::clone(&context.runtime_env().disk_manager),
            elapsed: MetricBuilder::new(metrics).elapsed_compute(partition),
            spill_metrics: SpillMetrics::new(metrics, partition),
        })
    }

    /// Some of the groups, until there are no more.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let elapsed = self.elapsed.clone();
        loop {
            if let Some(input) = &mut self.input {
                let rows = input.try_next().await?;
                let _timer = elapsed.timer();
                match rows {
                    Some(rows) if let Some(output) = self.add(&rows).await? => return Ok(Some(output)),
                    Some(_) => {}
                    None => self.end_input().await?,
                }
                continue;
            }
            let _timer = elapsed.timer();
            // The groups that were given out last are gone only now.
            for memory in [&self.spillable, &self.unspillable] {
                memory.resize(memory.size().min(self.buckets.bytes()));
            }
            if let Some(groups) = self.buckets.next()? {
                return Ok(Some(groups));
            }
            let Some(bucket) = self.unread.pop() else { return Ok(None) };
            self.buckets = Buckets::new(&self.plan, bucket.level)?;
            self.input = Some(bucket.read()?);
        }
    }

    /// Gives any output that need not wait.
    async fn add(&mut self, rows: &RecordBatch) -> Result<Option<RecordBatch>> {
        if let Some(output) = self.buckets.add(rows)? {
            self.free();
            return Ok(Some(output));
        }
        loop {
            let output = self.reserve().await?;
            if output.is_some() || !self.buckets.next_turn()? {
                return Ok(output);
            }
        }
    }

    /// Asks for the memory that the groups hold. If it is refused, they are spilled, or given out by a first stage.
    async fn reserve(&mut self) -> Result<Option<RecordBatch>> {
        let (is_first_stage, bytes) = (*self.plan.mode() == AggregateMode::Partial, self.buckets.bytes());
        let can_spill = self.disk.tmp_files_enabled()
            && self.buckets.level < MAX_LEVEL
            && self.buckets.has_several_groups();
        if !is_first_stage && !can_spill {
            self.spillable.free();
            self.unspillable.try_resize(bytes)?;
            return Ok(None);
        }
        self.unspillable.free();
        if self.spillable.try_resize(bytes).is_ok() {
            Ok(None)
        } else if is_first_stage {
            self.free();
            self.take_buckets()?.next()
        } else {
            self.write_buckets().await.map(|()| None)
        }
    }

    async fn end_input(&mut self) -> Result<()> {
        self.input = None;
        if self.spill.is_some() {
            self.write_buckets().await?;
        }
        if let Some(spill) = self.spill.take() {
            self.unread.extend(spill.finish()?);
        }
        Ok(())
    }

    fn free(&self) {
        self.spillable.free();
        self.unspillable.free();
    }

    fn take_buckets(&mut self) -> Result<Buckets> {
        let empty = Buckets::new(&self.plan, self.buckets.level)?;
        Ok(std::mem::replace(&mut self.buckets, empty))
    }

    async fn write_buckets(&mut self) -> Result<()> {
        let (buckets, keys) = (self.take_buckets()?, self.plan.group_expr().expr().len());
        let spill = match &mut self.spill {
            Some(spill) => spill,
            none => none.insert(Spill::new(&self.disk, buckets.level, &self.spill_metrics)?),
        };
        for states in buckets.into_states() {
            for states in sliced(states?, SPILL_ROWS) {
                spill.write(&states, keys)?;
                tokio::task::yield_now().await;
            }
        }
        self.free();
        Ok(())
    }
}
