//! One partition of a grouping: our keys, and DataFusion's accumulators.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::{GroupsAccumulatorAdapter, PhysicalExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{
    AggregateExec, AggregateInputMode, AggregateMode, AggregateOutputMode, aggregate_expressions,
    evaluate_group_by, evaluate_many,
};

use super::keys::{self, key_fields};
use super::numbering::Keys;
use crate::error::{Result, bail, error};
use crate::types::batch_of;

/// With fewer groups than this, a first stage is worth its work even if it shrinks little.
const FEW_GROUPS: usize = 128 << 10;

/// Whether a first stage should hand rows on as they are, since it only repeats the work of the last.
fn is_futile(groups: usize, rows: usize) -> bool {
    groups >= FEW_GROUPS && groups * 3 > rows * 2
}

fn accumulator(function: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn GroupsAccumulator>> {
    if function.groups_accumulator_supported() {
        return Ok(function.create_groups_accumulator()?);
    }
    let function = Arc::clone(function);
    Ok(Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator())))
}

pub(super) struct Grouper {
    plan: Arc<AggregateExec>,
    arguments: Vec<Vec<Arc<dyn PhysicalExpr>>>,
    /// `None` once the groups have been given out.
    keys: Option<Box<dyn Keys>>,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    groups: Vec<usize>,
    rows: usize,
    memory: MemoryReservation,
}

impl Grouper {
    pub fn new(plan: &Arc<AggregateExec>, memory: MemoryReservation) -> Result<Self> {
        Ok(Self {
            arguments: aggregate_expressions(plan.aggr_expr(), plan.mode(), plan.group_expr().expr().len())?,
            accumulators: plan.aggr_expr().iter().map(accumulator).collect::<Result<_>>()?,
            plan: Arc::clone(plan),
            keys: Some(
                keys::for_fields(&key_fields(plan))
                    .ok_or_else(|| error!(Unsupported, "these keys cannot be packed"))?,
            ),
            groups: vec![],
            rows: 0,
            memory,
        })
    }

    fn filter(&self, function: usize, rows: &RecordBatch) -> Result<Option<BooleanArray>> {
        let Some(filter) = &self.plan.filter_expr()[function] else { return Ok(None) };
        Ok(Some(filter.evaluate(rows)?.into_array(rows.num_rows())?.as_boolean().clone()))
    }

    /// Gives any output that need not wait.
    pub fn add(&mut self, rows: &RecordBatch) -> Result<Option<RecordBatch>> {
        let mut columns = evaluate_group_by(self.plan.group_expr(), rows)?.remove(0);
        let arguments = evaluate_many(&self.arguments, rows)?;
        let Some(keys) = &mut self.keys else {
            for (at, (accumulator, arguments)) in self.accumulators.iter().zip(&arguments).enumerate() {
                columns.extend(accumulator.convert_to_state(arguments, self.filter(at, rows)?.as_ref())?);
            }
            return batch_of(&self.plan.schema(), columns, rows.num_rows()).map(Some);
        };
        if keys.len() + rows.num_rows() >= u32::MAX as usize {
            bail!(Limit, "one thread has over {} groups: set max_memory_usage, so that they spill", u32::MAX);
        }
        let schema = self.plan.schema();
        if let Some((_, field)) = columns
            .iter()
            .zip(schema.fields())
            .find(|(column, field)| !field.is_nullable() && column.null_count() > 0)
        {
            bail!(Invalid, "the key {} is NULL, which its type does not allow", field.name());
        }
        self.groups.resize(rows.num_rows(), 0);
        keys.assign(&columns, &mut self.groups);
        let (count, mut bytes) = (keys.len(), keys.bytes());
        for (at, arguments) in arguments.iter().enumerate() {
            if self.plan.mode().input_mode() == AggregateInputMode::Raw {
                let filter = self.filter(at, rows)?;
                self.accumulators[at].update_batch(arguments, &self.groups, filter.as_ref(), count)?;
            } else {
                self.accumulators[at].merge_batch(arguments, &self.groups, count)?;
            }
            bytes += self.accumulators[at].size();
        }
        self.memory.try_resize(bytes)?;
        self.rows += rows.num_rows();
        if *self.plan.mode() == AggregateMode::Partial && is_futile(count, self.rows) {
            self.finish()
        } else {
            Ok(None)
        }
    }

    pub fn key_bytes(&self) -> usize {
        self.keys.as_ref().map_or(0, |keys| keys.bytes())
    }

    /// The groups as the plan gives them, unless there are none or they have been given.
    pub fn finish(&mut self) -> Result<Option<RecordBatch>> {
        self.emit(self.plan.mode().output_mode(), &self.plan.schema())
    }

    /// The groups of a last stage in the form of its input.
    pub fn undo(&mut self) -> Result<Option<RecordBatch>> {
        self.emit(AggregateOutputMode::Partial, &self.plan.input().schema())
    }

    fn emit(&mut self, mode: AggregateOutputMode, schema: &SchemaRef) -> Result<Option<RecordBatch>> {
        let Some(keys) = self.keys.take().filter(|keys| keys.len() > 0) else { return Ok(None) };
        let (count, mut columns): (_, Vec<ArrayRef>) = (keys.len(), keys.finish()?);
        for accumulator in &mut self.accumulators {
            match mode {
                AggregateOutputMode::Partial => columns.extend(accumulator.state(EmitTo::All)?),
                AggregateOutputMode::Final => columns.push(accumulator.evaluate(EmitTo::All)?),
            }
        }
        self.memory.free();
        batch_of(schema, columns, count).map(Some)
    }
}
