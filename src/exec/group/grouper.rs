//! One table of groups: our keys, and DataFusion's accumulators.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::{GroupsAccumulatorAdapter, PhysicalExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{
    AggregateExec, AggregateMode, AggregateOutputMode, aggregate_expressions, evaluate_group_by,
    evaluate_many,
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
    /// For each accumulator, the number of columns in its state.
    state_widths: Vec<usize>,
    groups: Vec<usize>,
    rows: usize,
    /// Of the keys and the accumulators, after the latest batch.
    bytes: usize,
}

impl Grouper {
    pub fn new(plan: &Arc<AggregateExec>) -> Result<Self> {
        Ok(Self {
            arguments: aggregate_expressions(plan.aggr_expr(), plan.mode(), plan.group_expr().expr().len())?,
            accumulators: plan.aggr_expr().iter().map(accumulator).collect::<Result<_>>()?,
            state_widths: plan
                .aggr_expr()
                .iter()
                .map(|function| Ok(function.state_fields()?.len()))
                .collect::<Result<_>>()?,
            plan: Arc::clone(plan),
            keys: Some(
                keys::for_fields(&key_fields(plan))
                    .ok_or_else(|| error!(Unsupported, "these keys cannot be packed"))?,
            ),
            groups: vec![],
            rows: 0,
            bytes: 0,
        })
    }

    fn filter(&self, function: usize, rows: &RecordBatch) -> Result<Option<BooleanArray>> {
        let Some(filter) = &self.plan.filter_expr()[function] else { return Ok(None) };
        Ok(Some(filter.evaluate(rows)?.into_array(rows.num_rows())?.as_boolean().clone()))
    }

    /// Takes rows that are not states yet, and gives any output that need not wait.
    pub fn add(&mut self, rows: &RecordBatch) -> Result<Option<RecordBatch>> {
        let mut columns = evaluate_group_by(self.plan.group_expr(), rows)?.remove(0);
        let arguments = evaluate_many(&self.arguments, rows)?;
        if self.keys.is_none() {
            for (at, (accumulator, arguments)) in self.accumulators.iter().zip(&arguments).enumerate() {
                columns.extend(accumulator.convert_to_state(arguments, self.filter(at, rows)?.as_ref())?);
            }
            return batch_of(&self.plan.schema(), columns, rows.num_rows()).map(Some);
        }
        let count = self.assign(&columns, rows.num_rows())?;
        for (at, arguments) in arguments.iter().enumerate() {
            let filter = self.filter(at, rows)?;
            self.accumulators[at].update_batch(arguments, &self.groups, filter.as_ref(), count)?;
        }
        self.measure();
        self.rows += rows.num_rows();
        if *self.plan.mode() == AggregateMode::Partial && is_futile(count, self.rows) {
            self.finish()
        } else {
            Ok(None)
        }
    }

    /// Takes keys, and after them the state of each function.
    pub fn merge(&mut self, states: &RecordBatch) -> Result<()> {
        let (keys, mut rest) = states.columns().split_at(self.plan.group_expr().expr().len());
        let count = self.assign(keys, states.num_rows())?;
        for (accumulator, width) in self.accumulators.iter_mut().zip(&self.state_widths) {
            let state = rest
                .split_off(..*width)
                .ok_or_else(|| error!(Invalid, "an aggregate's state lacks a column"))?;
            accumulator.merge_batch(state, &self.groups, count)?;
        }
        self.measure();
        Ok(())
    }

    /// Finds the group of each row, and gives the number of groups.
    fn assign(&mut self, columns: &[ArrayRef], rows: usize) -> Result<usize> {
        let Some(keys) = &mut self.keys else {
            bail!(Invalid, "rows came after their groups were given out")
        };
        if keys.len() + rows >= u32::MAX as usize {
            bail!(
                Limit,
                "one thread has over {} groups: set max_bytes_before_external_group_by, so that they spill",
                u32::MAX
            );
        }
        let schema = self.plan.schema();
        if let Some((_, field)) = columns
            .iter()
            .zip(schema.fields())
            .find(|(column, field)| !field.is_nullable() && column.null_count() > 0)
        {
            bail!(Invalid, "the key {} is NULL, which its type does not allow", field.name());
        }
        self.groups.resize(rows, 0);
        keys.assign(columns, &mut self.groups);
        Ok(keys.len())
    }

    fn measure(&mut self) {
        self.bytes =
            self.key_bytes() + self.accumulators.iter().map(|accumulator| accumulator.size()).sum::<usize>();
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn key_bytes(&self) -> usize {
        self.keys.as_ref().map_or(0, |keys| keys.bytes())
    }

    pub fn groups(&self) -> usize {
        self.keys.as_ref().map_or(0, |keys| keys.len())
    }

    /// The groups as the plan gives them, unless there are none or they have been given.
    pub fn finish(&mut self) -> Result<Option<RecordBatch>> {
        let (count, columns) = (self.groups(), self.emit(self.plan.mode().output_mode())?);
        columns.map(|columns| batch_of(&self.plan.schema(), columns, count)).transpose()
    }

    /// The groups as [`Self::merge`] takes them.
    pub fn states(&mut self) -> Result<Option<RecordBatch>> {
        let Some(columns) = self.emit(AggregateOutputMode::Partial)? else { return Ok(None) };
        Ok(Some(RecordBatch::try_from_iter(columns.into_iter().map(|column| ("", column)))?))
    }

    fn emit(&mut self, mode: AggregateOutputMode) -> Result<Option<Vec<ArrayRef>>> {
        let Some(keys) = self.keys.take().filter(|keys| keys.len() > 0) else { return Ok(None) };
        let mut columns = keys.finish()?;
        for accumulator in &mut self.accumulators {
            match mode {
                AggregateOutputMode::Partial => columns.extend(accumulator.state(EmitTo::All)?),
                AggregateOutputMode::Final => columns.push(accumulator.evaluate(EmitTo::All)?),
            }
        }
        self.bytes = 0;
        Ok(Some(columns))
    }
}
