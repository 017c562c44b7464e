//! Gives the keys of a hash join's table to the scans on its other side, which then leave out rows that cannot match.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::{NullEquality, Statistics};
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::JoinType;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;

use super::lineage::{column_of, filterable};
use crate::exec::key_set::KeySet;
use crate::exec::node_methods;

type Plan = Arc<dyn ExecutionPlan>;

/// One key column of a join's table, while it is read.
#[derive(Debug, Default)]
struct Slot {
    /// The partitions that have ended, and their values.
    read: Mutex<(Vec<usize>, Vec<ArrayRef>)>,
    set: OnceLock<(Arc<KeySet>, MemoryReservation)>,
}

/// What a scan is told: of its `column`, only some values are wanted.
#[derive(Clone, Debug)]
pub(crate) struct JoinKeys {
    pub column: usize,
    /// Whether the scan may apply it to just some rows. Below an aggregate that would make groups with wrong values.
    pub is_optional: bool,
    slot: Arc<Slot>,
}

impl JoinKeys {
    /// `None` until the join has read them all, and for good if it had no memory for a set.
    pub fn get(&self) -> Option<&Arc<KeySet>> {
        self.slot.set.get().map(|(set, _)| set)
    }
}

/// `join` with its keys given to the scans that `tell` can give them to. `None` if there are none.
pub(crate) fn passing_keys(
    join: &Plan,
    tell: &dyn Fn(&Plan, JoinKeys) -> Option<Plan>,
) -> DataFusionResult<Option<Plan>> {
    use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, RightSemi};
    let Some(hash_join) = join.downcast_ref::<HashJoinExec>().filter(|join| {
        matches!(join.join_type(), Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi)
            && join.null_equality() == NullEquality::NullEqualsNothing
            && !join.null_aware
            && !join.left().is::<KeysExec>()
    }) else {
        return Ok(None);
    };
    let (build, mut probe, mut slots) = (hash_join.left(), Arc::clone(hash_join.right()), vec![]);
    // Of a table that is built in partitions, one can be done while another is not.
    let is_known_first = *hash_join.partition_mode() == PartitionMode::CollectLeft;
    for (left, right) in hash_join.on() {
        let Some((key, column)) = column_of(left, &**build).zip(column_of(right, &*probe)) else { continue };
        let keys = JoinKeys { column, is_optional: true, slot: Arc::default() };
        let takes =
            |scan: &Plan, keys: JoinKeys| (is_known_first || keys.is_optional).then(|| tell(scan, keys))?;
        if KeySet::takes(build.schema().field(key).data_type())
            && let Some(told) = told(&probe, keys.clone(), &takes)?
        {
            probe = told;
            slots.push((key, keys.slot));
        }
    }
    if slots.is_empty() {
        return Ok(None);
    }
    let sides = [KeysExec::new(Arc::clone(build), slots), KeysExec::new(probe, vec![])];
    replace_children_if_necessary(Arc::clone(join), sides.map(|side| Arc::new(side) as _).into()).map(Some)
}

#[recursive::recursive]
fn told(
    node: &Plan,
    keys: JoinKeys,
    tell: &dyn Fn(&Plan, JoinKeys) -> Option<Plan>,
) -> DataFusionResult<Option<Plan>> {
    if node.children().is_empty() {
        return Ok(tell(node, keys));
    }
    let (mut children, mut is_told) = (Vec::from_iter(node.children().into_iter().cloned()), false);
    let is_optional = keys.is_optional && !node.is::<AggregateExec>();
    for (child, column) in filterable(node.as_ref(), keys.column) {
        if let Some(new) = told(&children[child], JoinKeys { column, is_optional, ..keys.clone() }, tell)? {
            (children[child], is_told) = (new, true);
        }
    }
    is_told.then(|| replace_children_if_necessary(Arc::clone(node), children)).transpose()
}

/// One side of a join. It starts only when the join asks for its rows, and notes the keys that pass.
#[derive(Debug)]
pub(super) struct KeysExec {
    input: Plan,
    /// By column.
    slots: Vec<(usize, Arc<Slot>)>,
    properties: Arc<PlanProperties>,
}

impl KeysExec {
    fn new(input: Plan, slots: Vec<(usize, Arc<Slot>)>) -> Self {
        Self { properties: Arc::clone(input.properties()), input, slots }
    }

    fn with_input(&self, input: Plan) -> Self {
        Self::new(input, self.slots.clone())
    }

    /// The join holds these rows anyway, and has counted them.
    fn note(&self, partition: usize, rows: &[RecordBatch], context: &TaskContext) {
        for (column, slot) in &self.slots {
            let (ended, values) = &mut *slot.read.lock();
            if ended.contains(&partition) {
                continue;
            }
            ended.push(partition);
            values.extend(rows.iter().map(|rows| Arc::clone(rows.column(*column))));
            if ended.len() == self.properties.partitioning.partition_count() {
                let memory = MemoryConsumer::new("the keys of a join").register(context.memory_pool());
                if let Some(set) =
                    KeySet::new(&std::mem::take(values), |bytes| memory.try_grow(bytes).is_ok())
                {
                    _ = slot.set.set((Arc::new(set), memory));
                }
            }
        }
    }
}

impl DisplayAs for KeysExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let schema = self.schema();
        let names =
            Vec::from_iter(self.slots.iter().map(|(column, _)| schema.field(*column).name().as_str()));
        match names.is_empty() {
            true => write!(f, "{}: waits for the keys", self.name()),
            false => write!(f, "{}: keys=[{}]", self.name(), names.join(", ")),
        }
    }
}

impl ExecutionPlan for KeysExec {
    node_methods!(parent "JoinKeysExec");

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    /// The scans forget the keys too, since the next run may have others.
    fn reset_state(self: Arc<Self>) -> DataFusionResult<Plan> {
        Ok(Arc::new(Self::new(Arc::clone(&self.input), vec![])))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let start = (self.with_input(Arc::clone(&self.input)), context, None, vec![]);
        let batches = stream::try_unfold(start, move |(exec, context, input, mut seen)| async move {
            let mut input = match input {
                Some(input) => input,
                None => exec.input.execute(partition, Arc::clone(&context))?,
            };
            let Some(rows) = input.try_next().await? else {
                exec.note(partition, &seen, &context);
                return Ok::<_, DataFusionError>(None);
            };
            seen.extend((!exec.slots.is_empty()).then(|| rows.clone()));
            Ok(Some((rows, (exec, context, Some(input), seen))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
