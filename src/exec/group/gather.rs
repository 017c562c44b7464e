//! Gathers what one thread brings to a grouping, within the memory that it is granted. What is refused goes to a file.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode, AggregateOutputMode};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, SpillMetrics, Time};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::aggregates::keys_of;
use super::buckets::Buckets;
use super::chunk::{Chunk, Split};
use super::first::FirstStage;
use super::limit::GroupLimit;
use super::spill::{Spill, SpilledBucket};
use crate::error::Result;
use crate::storage::limit_of;

/// With so many bits of the hash used, what still does not fit is one group's state.
const MAX_SPILLED_BITS: u32 = 17;

/// What the work on one partition needs.
#[derive(Clone)]
pub(super) struct Setting {
    /// It merges the states, and gives the output.
    pub plan: Arc<AggregateExec>,
    pub context: Arc<TaskContext>,
    pub elapsed: Time,
    partition: usize,
    spill_metrics: SpillMetrics,
}

impl Setting {
    pub fn new(
        plan: &Arc<AggregateExec>,
        partition: usize,
        context: &Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Self {
        Self {
            plan: Arc::clone(plan),
            context: Arc::clone(context),
            elapsed: MetricBuilder::new(metrics).elapsed_compute(partition),
            spill_metrics: SpillMetrics::new(metrics, partition),
            partition,
        }
    }

    pub fn reservation(&self, can_spill: bool) -> MemoryReservation {
        let consumer = MemoryConsumer::new(format!("GroupExec[{}]", self.partition));
        consumer.with_can_spill(can_spill).register(self.context.memory_pool())
    }

    /// What one thread may hold that is not counted exactly.
    pub fn slack_bytes(&self) -> usize {
        limit_of(self.context.memory_pool()) / 16 / self.context.session_config().target_partitions().max(1)
    }

    pub fn can_spill(&self, split: Split) -> bool {
        self.context.runtime_env().disk_manager.tmp_files_enabled() && split.used_bits <= MAX_SPILLED_BITS
    }
}

/// Some of the states of a bucket.
pub(super) enum Source {
    Memory(Vec<Chunk>),
    File(SpilledBucket),
}

impl Source {
    pub fn read(self) -> Result<BoxStream<'static, Result<Chunk>>> {
        match self {
            Self::Memory(chunks) => Ok(stream::iter(chunks).map(Ok).boxed()),
            Self::File(file) => file.read(),
        }
    }
}

/// What one thread has gathered for one partition.
pub(super) struct Share {
    /// The sources of each bucket, from the oldest. There is just one bucket if the states are few.
    pub buckets: Vec<Vec<Source>>,
    pub memory: MemoryReservation,
}

pub(super) enum Gathered {
    /// One table has found all the groups, and these are their results.
    Groups(Vec<ArrayRef>, MemoryReservation),
    Shares(Vec<Share>),
}

pub(super) struct Gatherer {
    setting: Setting,
    split: Split,
    buckets: Buckets,
    spill: Option<Spill>,
    memory: MemoryReservation,
}

impl Gatherer {
    pub fn new(setting: &Setting, split: Split) -> Self {
        Self {
            buckets: Buckets::new(&setting.plan, split, setting.slack_bytes()),
            memory: setting.reservation(setting.can_spill(split)),
            setting: setting.clone(),
            spill: None,
            split,
        }
    }

    /// Reads one partition of the input of `plan`. If no other thread has any of its keys, it `is_alone`.
    pub async fn read(
        mut self,
        plan: &Arc<AggregateExec>,
        limit: Option<&GroupLimit>,
        is_alone: bool,
    ) -> Result<Gathered> {
        let mut input = plan.input().execute(self.setting.partition, Arc::clone(&self.setting.context))?;
        let (keys, elapsed) = (plan.group_expr().expr().len(), self.setting.elapsed.clone());
        let mut first = FirstStage::new(plan)?;
        while let Some(rows) = input.try_next().await? {
            let _timer = elapsed.timer();
            let states = match (plan.mode().input_mode(), limit) {
                (AggregateInputMode::Partial, _) => Some(states_in(plan, &rows)?),
                (AggregateInputMode::Raw, None) => first.add(&rows)?,
                (AggregateInputMode::Raw, Some(limit)) => first.add(&limit.admitted(plan, rows)?)?,
            };
            states.into_iter().try_for_each(|states| self.buckets.add(Chunk::hashed(states, keys)?))?;
            if !self.fits(first.bytes())? {
                let states = first.take(AggregateOutputMode::Partial)?;
                states.into_iter().try_for_each(|states| self.buckets.add(Chunk::hashed(states, keys)?))?;
                self.write().await?;
            }
        }
        let _timer = elapsed.timer();
        if is_alone && first.groups() > 0 && self.buckets.is_empty() && self.spill.is_none() {
            return Ok(Gathered::Groups(
                first.take(plan.mode().output_mode())?.unwrap_or_default(),
                self.memory,
            ));
        }
        if let Some(states) = first.take(AggregateOutputMode::Partial)? {
            self.add(Chunk::hashed(states, keys)?).await?;
        }
        self.finish().await.map(Gathered::Shares)
    }

    pub async fn add(&mut self, chunk: Chunk) -> Result<()> {
        self.buckets.add(chunk)?;
        if self.fits(0)? { Ok(()) } else { self.write().await }
    }

    /// Asks for the memory of its buckets and `more`. A refusal is an error if it cannot spill.
    fn fits(&self, more: usize) -> Result<bool> {
        match self.memory.try_resize(self.buckets.bytes + more) {
            Err(refusal) if !self.setting.can_spill(self.split) => Err(refusal.into()),
            outcome => Ok(outcome.is_ok()),
        }
    }

    async fn write(&mut self) -> Result<()> {
        let Setting { context, spill_metrics, .. } = &self.setting;
        let spill = match &mut self.spill {
            Some(spill) => spill,
            none => none.insert(Spill::new(
                &context.runtime_env().disk_manager,
                self.split.buckets(),
                spill_metrics,
            )?),
        };
        for (bucket, chunks) in self.buckets.take_buckets()?.into_iter().enumerate() {
            if !chunks.is_empty() {
                spill.write(bucket, &Chunk::joined(chunks)?)?;
                tokio::task::yield_now().await;
            }
        }
        self.memory.free();
        Ok(())
    }

    /// A share for each partition.
    pub async fn finish(mut self) -> Result<Vec<Share>> {
        // Reading the file back needs the room.
        if self.spill.is_some() {
            self.write().await?;
        }
        let in_memory =
            |chunks: Vec<Chunk>| Vec::from_iter((!chunks.is_empty()).then_some(Source::Memory(chunks)));
        let buckets: Vec<_> = match self.spill {
            Some(spill) => {
                spill.finish()?.map(|bucket| bucket.map(Source::File).into_iter().collect()).collect()
            }
            None if self.buckets.is_split() => {
                self.buckets.take_buckets()?.into_iter().map(in_memory).collect()
            }
            None => self.buckets.into_partitions()?.into_iter().map(in_memory).collect(),
        };
        let (each, bytes) =
            (buckets.len() / self.split.partitions, self.memory.size() / self.split.partitions);
        let mut buckets = buckets.into_iter();
        let share =
            |_| Share { buckets: buckets.by_ref().take(each).collect(), memory: self.memory.split(bytes) };
        Ok((0..self.split.partitions).map(share).collect())
    }
}

/// `rows` are what a first stage has given.
fn states_in(plan: &AggregateExec, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let keys = keys_of(plan, rows)?;
    Ok([&keys[..], &rows.columns()[keys.len()..]].concat())
}
