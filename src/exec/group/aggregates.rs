//! The accumulators of a `GROUP BY`, which are DataFusion's, and what they are given.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::{GroupsAccumulatorAdapter, PhysicalExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{
    AggregateExec, AggregateOutputMode, aggregate_expressions, evaluate_group_by, evaluate_many,
};

use crate::error::{Result, bail, error};

/// The key columns of `rows`, which are the plan's input.
pub(super) fn keys_of(plan: &AggregateExec, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let (keys, schema) = (evaluate_group_by(plan.group_expr(), rows)?.remove(0), plan.schema());
    match keys.iter().zip(schema.fields()).find(|(key, field)| !field.is_nullable() && key.null_count() > 0) {
        Some((_, field)) => bail!(Invalid, "the key {} is NULL, which its type does not allow", field.name()),
        None => Ok(keys),
    }
}

fn accumulator(function: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn GroupsAccumulator>> {
    if function.groups_accumulator_supported() {
        return Ok(function.create_groups_accumulator()?);
    }
    let function = Arc::clone(function);
    Ok(Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator())))
}

pub(super) struct Aggregates {
    plan: Arc<AggregateExec>,
    arguments: Vec<Vec<Arc<dyn PhysicalExpr>>>,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
}

impl Aggregates {
    pub fn new(plan: &Arc<AggregateExec>) -> Result<Self> {
        Ok(Self {
            arguments: aggregate_expressions(plan.aggr_expr(), plan.mode(), plan.group_expr().expr().len())?,
            accumulators: plan.aggr_expr().iter().map(accumulator).collect::<Result<_>>()?,
            plan: Arc::clone(plan),
        })
    }

    fn filter(&self, function: usize, rows: &RecordBatch) -> Result<Option<BooleanArray>> {
        let Some(filter) = &self.plan.filter_expr()[function] else { return Ok(None) };
        Ok(Some(filter.evaluate(rows)?.into_array(rows.num_rows())?.as_boolean().clone()))
    }

    /// Adds each of `rows` to its group, of which there are `count`.
    pub fn update(&mut self, rows: &RecordBatch, groups: &[usize], count: usize) -> Result<()> {
        for (at, arguments) in evaluate_many(&self.arguments, rows)?.iter().enumerate() {
            let filter = self.filter(at, rows)?;
            self.accumulators[at].update_batch(arguments, groups, filter.as_ref(), count)?;
        }
        Ok(())
    }

    /// The states of groups that each have one of `rows`.
    pub fn states_of(&self, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let mut states = vec![];
        for (at, arguments) in evaluate_many(&self.arguments, rows)?.iter().enumerate() {
            states
                .extend(self.accumulators[at].convert_to_state(arguments, self.filter(at, rows)?.as_ref())?);
        }
        Ok(states)
    }

    /// As [`Self::update`], for the columns of each function's state in turn.
    pub fn merge(&mut self, mut states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        for (accumulator, function) in self.accumulators.iter_mut().zip(self.plan.aggr_expr()) {
            let state = states.split_off(..function.state_fields()?.len());
            let state = state.ok_or_else(|| error!(Invalid, "an aggregate's state lacks a column"))?;
            accumulator.merge_batch(state, groups, count)?;
        }
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.accumulators.iter().map(|accumulator| accumulator.size()).sum()
    }

    /// `keys`, and after them the states or the results of their groups.
    pub fn finish(mut self, mut keys: Vec<ArrayRef>, mode: AggregateOutputMode) -> Result<Vec<ArrayRef>> {
        for accumulator in &mut self.accumulators {
            match mode {
                AggregateOutputMode::Partial => keys.extend(accumulator.state(EmitTo::All)?),
                AggregateOutputMode::Final => keys.push(accumulator.evaluate(EmitTo::All)?),
            }
        }
        Ok(keys)
    }
}
