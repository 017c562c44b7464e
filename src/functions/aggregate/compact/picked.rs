//! The first or the last value of each of many groups. A group's state is the value, and whether it has one.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt64Array, new_null_array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};

use super::taken::taken_rows;
use crate::error::Result;
use crate::types::cast;

/// What an allocation takes besides its contents.
const ALLOCATION_BYTES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pick {
    First,
    Last,
}

/// In Arrow's row format, which holds any type and keeps no batch alive.
type Value = Option<Box<[u8]>>;

fn heap_bytes(value: &Value) -> usize {
    value.as_ref().map_or(0, |bytes| bytes.len() + ALLOCATION_BYTES)
}

pub(super) struct Picked {
    pick: Pick,
    data_type: DataType,
    skips_nulls: bool,
    converter: RowConverter,
    values: Vec<Value>,
    /// For each group, whether a row of the batch in hand has been picked for it.
    is_picked: Vec<bool>,
    heap_bytes: usize,
}

impl Picked {
    pub fn new(pick: Pick, data_type: &DataType, skips_nulls: bool) -> Result<Self> {
        Ok(Self {
            pick,
            data_type: data_type.clone(),
            skips_nulls,
            converter: RowConverter::new(vec![SortField::new(data_type.clone())])?,
            values: vec![],
            is_picked: vec![],
            heap_bytes: 0,
        })
    }

    /// Only the rows that win are converted.
    fn add(
        &mut self,
        values: &ArrayRef,
        groups: &[usize],
        taken: Option<BooleanBuffer>,
        total: usize,
    ) -> Result<()> {
        self.values.resize(total, None);
        self.is_picked.resize(total, false);
        let mut winners = vec![];
        for step in 0..groups.len() {
            let row = if self.pick == Pick::First { step } else { groups.len() - 1 - step };
            let group = groups[row];
            if (self.pick == Pick::Last || self.values[group].is_none())
                && taken.as_ref().is_none_or(|taken| taken.value(row))
                && !std::mem::replace(&mut self.is_picked[group], true)
            {
                winners.push(row as u64);
            }
        }
        let winners = UInt64Array::from(winners);
        let picked =
            self.converter.convert_columns(&[cast(&take(values, &winners, None)?, &self.data_type)?])?;
        for (row, value) in winners.values().iter().zip(&picked) {
            let (group, value) = (groups[*row as usize], Some(value.data().into()));
            self.heap_bytes = self.heap_bytes + heap_bytes(&value) - heap_bytes(&self.values[group]);
            (self.values[group], self.is_picked[group]) = (value, false);
        }
        Ok(())
    }

    fn emit(&mut self, emit_to: EmitTo) -> Result<(ArrayRef, BooleanArray)> {
        let values = emit_to.take_needed(&mut self.values);
        self.is_picked = vec![];
        self.heap_bytes -= values.iter().map(heap_bytes).sum::<usize>();
        let (null, parser) =
            (self.converter.convert_columns(&[new_null_array(&self.data_type, 1)])?, self.converter.parser());
        let rows = values
            .iter()
            .map(|value| value.as_ref().map_or_else(|| null.row(0), |bytes| parser.parse(bytes)));
        let is_set = BooleanBuffer::from_iter(values.iter().map(Option::is_some));
        Ok((cast(&self.converter.convert_rows(rows)?[0], &self.data_type)?, BooleanArray::new(is_set, None)))
    }
}

impl GroupsAccumulator for Picked {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> DataFusionResult<()> {
        Ok(self.add(&values[0], groups, taken_rows(&values[0], filter, self.skips_nulls), total)?)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> DataFusionResult<()> {
        Ok(self.add(
            &states[0],
            groups,
            taken_rows(&states[0], Some(states[1].as_boolean()), false),
            total,
        )?)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> DataFusionResult<ArrayRef> {
        Ok(self.emit(emit_to)?.0)
    }

    fn state(&mut self, emit_to: EmitTo) -> DataFusionResult<Vec<ArrayRef>> {
        let (values, is_set) = self.emit(emit_to)?;
        Ok(vec![values, Arc::new(is_set)])
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> DataFusionResult<Vec<ArrayRef>> {
        let is_set = taken_rows(&values[0], filter, self.skips_nulls)
            .unwrap_or_else(|| BooleanBuffer::new_set(values[0].len()));
        Ok(vec![Arc::clone(&values[0]), Arc::new(BooleanArray::new(is_set, None))])
    }

    fn size(&self) -> usize {
        self.values.capacity() * size_of::<Value>() + self.is_picked.capacity() + self.heap_bytes
    }
}
