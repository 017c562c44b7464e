//! `sum`, `min` and `max` of integers in their own width, with the processor's widest instructions.
//!
//! DataFusion's versions are compiled for the oldest processors, and its `sum` first copies to 64 bits.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, downcast_integer};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::datatypes::{Int64Type, UInt64Type};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, StatisticsArgs,
    Volatility,
};
use fearless_simd::{Level, dispatch};
use num_traits::AsPrimitive;

use crate::error::Result;
use crate::types::{Kind, Reducer, cast, integers};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Operation {
    Min,
    Max,
    Sum,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct OfIntegers {
    pub reducer: Reducer,
    operation: Operation,
    /// Does everything but the loop over ungrouped rows.
    pub builtin: Arc<AggregateUDF>,
    pub result: Kind,
    signature: Signature,
}

impl OfIntegers {
    pub fn udaf(reducer: Reducer, result: Kind) -> Arc<AggregateUDF> {
        let (operation, builtin) = match reducer.name() {
            "min" => (Operation::Min, min_udaf()),
            "max" => (Operation::Max, max_udaf()),
            _ => (Operation::Sum, sum_udaf()),
        };
        Arc::new(
            Self { reducer, operation, builtin, result, signature: Signature::any(1, Volatility::Immutable) }
                .into(),
        )
    }
}

#[inline(always)]
fn fold<T: Copy + Ord + Into<i128>>(values: &[T], operation: Operation) -> Option<i128> {
    let first = *values.first()?;
    Some(match operation {
        Operation::Min => values.iter().fold(first, |least, value| least.min(*value)).into(),
        Operation::Max => values.iter().fold(first, |greatest, value| greatest.max(*value)).into(),
        Operation::Sum => {
            values.iter().fold(0_u64, |sum, value| sum.wrapping_add((*value).into() as u64)).into()
        }
    })
}

/// Hands the built-in accumulator one value for each batch.
#[derive(Debug)]
struct Folding {
    operation: Operation,
    result: DataType,
    builtin: Box<dyn Accumulator>,
}

impl Accumulator for Folding {
    fn update_batch(&mut self, values: &[ArrayRef]) -> DataFusionResult<()> {
        macro_rules! folded {
            ($arrow:ty) => {
                dispatch!(Level::new(), _ => fold(values[0].as_primitive::<$arrow>().values(), self.operation))
            };
        }
        if values[0].null_count() > 0 {
            return self.builtin.update_batch(&[cast(&values[0], &self.result)?]);
        }
        let folded = downcast_integer!(values[0].data_type() => (folded), _ => None);
        self.builtin.update_batch(&[integers::make(&self.result, folded.as_slice(), None)?])
    }

    fn evaluate(&mut self) -> DataFusionResult<ScalarValue> {
        self.builtin.evaluate()
    }

    fn size(&self) -> usize {
        self.builtin.size()
    }

    fn state(&mut self) -> DataFusionResult<Vec<ScalarValue>> {
        self.builtin.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> DataFusionResult<()> {
        self.builtin.merge_batch(states)
    }
}

/// Arrow's cast checks each value, which a wider type makes needless.
fn widened(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    macro_rules! widened {
        ($arrow:ty, $wide:ty) => {
            Arc::new(values.as_primitive::<$arrow>().unary::<_, $wide>(AsPrimitive::as_))
        };
    }
    Ok(match to {
        _ if values.data_type() == to => Arc::clone(values),
        DataType::Int64 => {
            downcast_integer!(values.data_type() => (widened, Int64Type), _ => cast(values, to)?)
        }
        DataType::UInt64 => {
            downcast_integer!(values.data_type() => (widened, UInt64Type), _ => cast(values, to)?)
        }
        _ => cast(values, to)?,
    })
}

/// Widens the values for the built-in accumulator.
struct Widening(DataType, Box<dyn GroupsAccumulator>);

impl GroupsAccumulator for Widening {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> DataFusionResult<()> {
        self.1.update_batch(&[widened(&values[0], &self.0)?], groups, filter, total)
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], total: usize) -> DataFusionResult<()> {
        self.1.merge_batch(values, groups, total)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> DataFusionResult<ArrayRef> {
        self.1.evaluate(emit_to)
    }

    fn state(&mut self, emit_to: EmitTo) -> DataFusionResult<Vec<ArrayRef>> {
        self.1.state(emit_to)
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> DataFusionResult<Vec<ArrayRef>> {
        self.1.convert_to_state(&[widened(&values[0], &self.0)?], filter)
    }

    fn size(&self) -> usize {
        self.1.size()
    }
}

impl AggregateUDFImpl for OfIntegers {
    /// DataFusion rewrites the calls that it knows by name.
    fn name(&self) -> &str {
        if self.operation == Operation::Sum { "integerSum" } else { self.builtin.name() }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Ok(self.result.data_type())
    }

    fn accumulator(&self, args: AccumulatorArgs) -> DataFusionResult<Box<dyn Accumulator>> {
        Ok(Box::new(Folding {
            operation: self.operation,
            result: self.result.data_type(),
            builtin: self.builtin.accumulator(args)?,
        }))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> DataFusionResult<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Widening(self.result.data_type(), self.builtin.create_groups_accumulator(args)?)))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn is_descending(&self) -> Option<bool> {
        self.builtin.is_descending()
    }

    fn value_from_stats(&self, statistics: &StatisticsArgs) -> Option<ScalarValue> {
        self.builtin.value_from_stats(statistics).filter(|_| self.operation != Operation::Sum)
    }
}
