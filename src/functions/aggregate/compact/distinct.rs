//! The distinct values of many groups, as one set of pairs of a group and a value. A group's state is a list.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Int64Array, ListArray, UInt64Array, new_empty_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::{filter, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt64Type};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use super::taken::taken_rows;
use crate::error::{Result, bail};
use crate::types::{cast, plain_type};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Count,
    /// NULL for a group that has none.
    Values,
}

pub(super) struct Distinct {
    wanted: Wanted,
    data_type: DataType,
    skips_nulls: bool,
    pairs: Box<dyn GroupValues>,
    /// For each group, the number of its values.
    counts: Vec<usize>,
    scratch: Vec<usize>,
}

fn no_pairs(data_type: &DataType) -> Result<Box<dyn GroupValues>> {
    let fields =
        vec![Field::new("group", DataType::UInt64, false), Field::new("value", plain_type(data_type), true)];
    Ok(new_group_values(Arc::new(Schema::new(fields)), &GroupOrdering::None)?)
}

impl Distinct {
    pub fn new(wanted: Wanted, data_type: &DataType, ignores_nulls: bool) -> Result<Self> {
        let (skips_nulls, pairs) = (ignores_nulls || wanted == Wanted::Count, no_pairs(data_type)?);
        Ok(Self { wanted, data_type: data_type.clone(), skips_nulls, pairs, counts: vec![], scratch: vec![] })
    }

    fn add(&mut self, groups: UInt64Array, values: &ArrayRef, passed: Option<&BooleanArray>) -> Result<()> {
        let mut pairs = [Arc::new(groups) as ArrayRef, cast(values, &plain_type(&self.data_type))?];
        if let Some(taken) = taken_rows(values, passed, self.skips_nulls) {
            let taken = BooleanArray::new(taken, None);
            pairs = [filter(&pairs[0], &taken)?, filter(&pairs[1], &taken)?];
        }
        let known = self.pairs.len();
        self.pairs.intern(&pairs, &mut self.scratch)?;
        let mut is_counted = vec![false; self.pairs.len() - known];
        for (pair, group) in self.scratch.iter().zip(pairs[0].as_primitive::<UInt64Type>().values()) {
            if *pair >= known && !std::mem::replace(&mut is_counted[pair - known], true) {
                self.counts[*group as usize] += 1;
            }
        }
        Ok(())
    }

    /// Takes out groups. It gives their counts, and the pairs of all groups, of which the others are put back.
    fn emit(&mut self, emit_to: EmitTo) -> Result<(Vec<usize>, Option<[ArrayRef; 2]>)> {
        let counts = emit_to.take_needed(&mut self.counts);
        if self.pairs.is_empty() {
            return Ok((counts, None));
        }
        let mut pairs = std::mem::replace(&mut self.pairs, no_pairs(&self.data_type)?).emit(EmitTo::All)?;
        let (values, groups) = (pairs.remove(1), pairs.remove(0));
        if !self.counts.is_empty() {
            self.counts.fill(0);
            let (groups, gone) = (groups.as_primitive::<UInt64Type>(), counts.len() as u64);
            let stays = BooleanArray::from_unary(groups, |group| group >= gone);
            self.add(groups.unary(|group| group.saturating_sub(gone)), &values, Some(&stays))?;
        }
        Ok((counts, Some([groups, values])))
    }

    fn lists(&self, counts: &[usize], values: &dyn Array) -> Result<ArrayRef> {
        if values.len() > i32::MAX as usize {
            bail!(
                Limit,
                "one thread has over {} distinct values: set max_memory_usage, so that they spill",
                i32::MAX
            );
        }
        let nulls = (self.wanted == Wanted::Values)
            .then(|| counts.iter().map(|count| *count > 0).collect::<NullBuffer>());
        let (item, offsets) = (
            Field::new_list_field(self.data_type.clone(), true),
            OffsetBuffer::from_lengths(counts.iter().copied()),
        );
        Ok(Arc::new(ListArray::try_new(Arc::new(item), offsets, cast(values, &self.data_type)?, nulls)?))
    }

    fn emit_lists(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let (counts, pairs) = self.emit(emit_to)?;
        let Some([groups, values]) = pairs else {
            return self.lists(&counts, &new_empty_array(&self.data_type));
        };
        let (mut total, mut places) = (0, Vec::with_capacity(counts.len()));
        for count in &counts {
            places.push(total);
            total += count;
        }
        let mut by_group = vec![0; total];
        for (group, pair) in groups.as_primitive::<UInt64Type>().values().iter().zip(0..) {
            if let Some(place) = places.get_mut(*group as usize) {
                by_group[*place] = pair;
                *place += 1;
            }
        }
        self.lists(&counts, &take(&values, &UInt64Array::from(by_group), None)?)
    }
}

impl GroupsAccumulator for Distinct {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> DataFusionResult<()> {
        self.counts.resize(total, 0);
        Ok(self.add(
            UInt64Array::from_iter_values(groups.iter().map(|group| *group as u64)),
            &values[0],
            filter,
        )?)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> DataFusionResult<()> {
        self.counts.resize(total, 0);
        let (lists, mut of_values, mut is_listed) = (states[0].as_list::<i32>(), vec![], vec![]);
        for (row, (group, length)) in groups.iter().zip(lists.offsets().lengths()).enumerate() {
            of_values.extend(std::iter::repeat_n(*group as u64, length));
            is_listed.extend(std::iter::repeat_n(lists.is_valid(row), length));
        }
        let values = lists.values().slice(lists.offsets()[0] as usize, of_values.len());
        let is_listed = is_listed.contains(&false).then(|| BooleanArray::from(is_listed));
        Ok(self.add(of_values.into(), &values, is_listed.as_ref())?)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> DataFusionResult<ArrayRef> {
        if self.wanted == Wanted::Values {
            return Ok(self.emit_lists(emit_to)?);
        }
        if emit_to == EmitTo::All {
            // The counts are enough, so the values need not become an array.
            self.pairs = no_pairs(&self.data_type)?;
        }
        let (counts, _) = self.emit(emit_to)?;
        Ok(Arc::new(Int64Array::from_iter_values(counts.into_iter().map(|count| count as i64))))
    }

    fn state(&mut self, emit_to: EmitTo) -> DataFusionResult<Vec<ArrayRef>> {
        Ok(vec![self.emit_lists(emit_to)?])
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        passed: Option<&BooleanArray>,
    ) -> DataFusionResult<Vec<ArrayRef>> {
        let Some(taken) = taken_rows(&values[0], passed, self.skips_nulls) else {
            return Ok(vec![self.lists(&vec![1; values[0].len()], &values[0])?]);
        };
        let counts = Vec::from_iter(taken.iter().map(usize::from));
        Ok(vec![self.lists(&counts, &filter(&values[0], &BooleanArray::new(taken, None))?)?])
    }

    fn size(&self) -> usize {
        self.pairs.size() + (self.counts.capacity() + self.scratch.capacity()) * size_of::<usize>()
    }
}
