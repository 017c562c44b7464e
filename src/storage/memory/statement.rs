//! One statement's memory pool, inside the budget.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::error::Result as DataFusionResult;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use parking_lot::Mutex;

use super::budget::{Budget, exceeded};
use super::room::{MIN_SPILL_BYTES, Room};
use super::usage::Owner;

/// The settings of these names. 0 is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StatementLimits {
    pub max_memory_usage: usize,
    pub max_bytes_before_external_group_by: usize,
    pub max_bytes_before_external_sort: usize,
}

/// DataFusion tells a pool nothing of an operator but its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operator {
    Group,
    Sort,
    /// The second half of a sort, which merges its runs.
    SortMerge,
    /// The same, where the runs are files. It opens more of them until it is refused.
    FileMerge,
    Join,
    Other,
}

impl Operator {
    fn named(name: &str) -> Self {
        match name.split('[').next().unwrap_or(name) {
            "ExternalSorter" => Self::Sort,
            "ExternalSorterMerge" => Self::SortMerge,
            "HashJoinInput" | "CrossJoinExec" | "NestedLoopJoinLoad" => Self::Join,
            name if name == "GroupExec" || name.ends_with("AggregateStream") => Self::Group,
            _ => Self::Other,
        }
    }

    /// What it takes when it has reserved `bytes`. A join copies its rows into one batch without counting that.
    fn cost(self, bytes: usize) -> usize {
        if self == Self::Join { bytes.saturating_add(bytes / 2) } else { bytes }
    }
}

#[derive(Debug)]
struct Consumer {
    operator: Operator,
    bytes: usize,
    has_spilled: bool,
}

impl Consumer {
    fn cost_of_growing(&self, bytes: usize) -> usize {
        self.operator.cost(self.bytes.saturating_add(bytes)) - self.operator.cost(self.bytes)
    }
}

#[derive(Debug, Default)]
struct Consumers {
    by_id: BTreeMap<usize, Consumer>,
    /// What the statement has of the budget.
    bytes: usize,
    /// Those of them that no consumer has any more.
    kept: usize,
    spillers: usize,
}

impl Consumers {
    fn of(&mut self, consumer: &MemoryConsumer) -> &mut Consumer {
        let new = || Consumer { operator: Operator::named(consumer.name()), bytes: 0, has_spilled: false };
        self.by_id.entry(consumer.id()).or_insert_with(new)
    }

    fn all(&self, operators: &[Operator]) -> impl Iterator<Item = &Consumer> {
        self.by_id.values().filter(|consumer| operators.contains(&consumer.operator))
    }
}

#[derive(Debug)]
pub(crate) struct StatementPool {
    budget: Arc<Budget>,
    limits: StatementLimits,
    /// The most that it could have when it began.
    available: usize,
    consumers: Mutex<Consumers>,
}

/// The most that a statement with this pool can have, for sizing its work.
pub(crate) fn limit_of(pool: &Arc<dyn MemoryPool>) -> usize {
    match (pool.downcast_ref::<StatementPool>(), pool.memory_limit()) {
        (Some(ours), _) => ours.available,
        (None, MemoryLimit::Finite(bytes)) => bytes,
        (None, _) => usize::MAX,
    }
}

impl StatementPool {
    pub fn new(budget: &Arc<Budget>, limits: StatementLimits) -> Arc<Self> {
        let own = if limits.max_memory_usage == 0 { usize::MAX } else { limits.max_memory_usage };
        let available = budget.available().min(own);
        Arc::new(Self { budget: Arc::clone(budget), limits, available, consumers: Mutex::default() })
    }

    pub fn runtime(self: &Arc<Self>) -> RuntimeEnvBuilder {
        const MAX_OPEN_RUNS: usize = 32;
        RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::clone(self) as _)
            .with_max_spill_merge_fan_in(MAX_OPEN_RUNS)
    }

    /// Counts the bytes of `reservation` for as long as the pool lives.
    pub fn keep(&self, reservation: MemoryReservation) {
        let mut all = self.consumers.lock();
        (all.bytes, all.kept) = (all.bytes + reservation.size(), all.kept + reservation.size());
        self.budget.take(Owner::Queries, reservation.size());
    }

    pub fn kept(&self) -> usize {
        self.consumers.lock().kept
    }

    /// Gives back what has been kept since [`Self::kept`] was `earlier`.
    pub fn release_kept_since(&self, earlier: usize) {
        let mut all = self.consumers.lock();
        let bytes = all.kept.saturating_sub(earlier);
        (all.bytes, all.kept) = (all.bytes - bytes, all.kept - bytes);
        self.budget.release(Owner::Queries, bytes);
    }

    /// The setting that makes `consumer` spill rather than take `bytes` more, and its value.
    fn threshold(&self, all: &Consumers, operator: Operator, bytes: usize) -> Option<(&'static str, usize)> {
        let (name, threshold) = match operator {
            Operator::Group => {
                ("max_bytes_before_external_group_by", self.limits.max_bytes_before_external_group_by)
            }
            Operator::Sort => ("max_bytes_before_external_sort", self.limits.max_bytes_before_external_sort),
            _ => return None,
        };
        let held = || all.all(&[operator]).map(|consumer| consumer.bytes).sum::<usize>();
        (threshold > 0 && held().saturating_add(bytes) > threshold).then_some((name, threshold))
    }

    /// Takes `cost` from the budget, unless a limit says no.
    fn take(
        &self,
        all: &mut Consumers,
        reservation: &MemoryReservation,
        cost: usize,
    ) -> DataFusionResult<()> {
        let (name, held) = (reservation.consumer().name(), reservation.size());
        let Consumer { operator, bytes, .. } = *all.of(reservation.consumer());
        let room = Room {
            limit: self.limits.max_memory_usage,
            stored: 0,
            working: all.bytes,
            spillers: all.spillers,
        };
        // A grouping that reads back its files does so with a second reservation, which it cannot spill.
        let can_spill = reservation.consumer().can_spill() && !(operator == Operator::Group && held < bytes);
        if held > MIN_SPILL_BYTES {
            if can_spill && let Some((setting, limit)) = self.threshold(all, operator, cost) {
                return Err(exceeded(name, cost, setting, Room { limit, ..room }));
            }
            let merges = || all.all(&[Operator::SortMerge, Operator::FileMerge]).count().clamp(1, 8);
            if operator == Operator::FileMerge && held + cost > self.available / 2 / merges() {
                return Err(exceeded(
                    name,
                    cost,
                    "the statement's memory limit",
                    Room { limit: self.available, ..room },
                ));
            }
        }
        if room.limit > 0 && (cost > room.free() || (can_spill && room.must_spill(held, cost))) {
            return Err(exceeded(name, cost, "max_memory_usage", room));
        }
        self.budget.try_take(Owner::Queries, name, cost, can_spill.then_some(held))
    }
}

impl Drop for StatementPool {
    fn drop(&mut self) {
        self.budget.release(Owner::Queries, self.consumers.get_mut().bytes);
    }
}

impl Display for StatementPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for StatementPool {
    fn name(&self) -> &str {
        "mergetree statement"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        let mut all = self.consumers.lock();
        all.of(consumer);
        if consumer.can_spill() {
            all.spillers += 1;
            self.budget.count_spillers(1);
        }
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        let mut all = self.consumers.lock();
        if consumer.can_spill() {
            all.spillers -= 1;
            self.budget.count_spillers(-1);
        }
        // A sort registers its merge right after itself, and ends where the merge of its files begins.
        if all
            .by_id
            .remove(&consumer.id())
            .is_some_and(|gone| gone.operator == Operator::Sort && gone.has_spilled)
            && let Some((_, merge)) =
                all.by_id.range_mut(consumer.id()..).find(|(_, later)| later.operator == Operator::SortMerge)
        {
            merge.operator = Operator::FileMerge;
        }
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        let mut all = self.consumers.lock();
        let consumer = all.of(reservation.consumer());
        let cost = consumer.cost_of_growing(bytes);
        consumer.bytes += bytes;
        all.bytes += cost;
        self.budget.take(Owner::Queries, cost);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        let mut all = self.consumers.lock();
        let consumer = all.of(reservation.consumer());
        consumer.bytes -= bytes;
        let cost = consumer.cost_of_growing(bytes);
        all.bytes -= cost;
        self.budget.release(Owner::Queries, cost);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> DataFusionResult<()> {
        let mut all = self.consumers.lock();
        let cost = all.of(reservation.consumer()).cost_of_growing(bytes);
        let taken = self.take(&mut all, reservation, cost);
        if taken.is_ok() {
            all.of(reservation.consumer()).bytes += bytes;
            all.bytes += cost;
        } else {
            all.of(reservation.consumer()).has_spilled = true;
        }
        taken
    }

    fn reserved(&self) -> usize {
        self.consumers.lock().bytes
    }

    /// Only the statement's own, which also holds on workers. Each of those has a budget of its own.
    fn memory_limit(&self) -> MemoryLimit {
        match self.limits.max_memory_usage {
            0 => MemoryLimit::Unknown,
            bytes => MemoryLimit::Finite(bytes),
        }
    }
}
