//! One of DataFusion's aggregates, for a window that must run in its own direction.
//!
//! To save a sort, DataFusion runs a window backwards. A frame that grows then becomes one that rows leave, and
//! the rows come in the opposite order. It also takes a running `max` to be sorted already, with its NULLs at the
//! wrong end. It does neither for a function that it does not know.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Unreversed {
    name: String,
    pub builtin: Arc<AggregateUDF>,
}

impl Unreversed {
    pub fn udaf(builtin: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
        Arc::new(Self { name: format!("running_{}", builtin.name()), builtin }.into())
    }
}

impl AggregateUDFImpl for Unreversed {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.builtin.signature()
    }

    fn coerce_types(&self, arg_types: &[DataType]) -> DataFusionResult<Vec<DataType>> {
        self.builtin.coerce_types(arg_types)
    }

    fn return_type(&self, arg_types: &[DataType]) -> DataFusionResult<DataType> {
        self.builtin.return_type(arg_types)
    }

    fn return_field(&self, args: &[FieldRef]) -> DataFusionResult<FieldRef> {
        self.builtin.return_field(args)
    }

    fn is_nullable(&self) -> bool {
        self.builtin.is_nullable()
    }

    fn default_value(&self, data_type: &DataType) -> DataFusionResult<ScalarValue> {
        self.builtin.default_value(data_type)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> DataFusionResult<Box<dyn Accumulator>> {
        self.builtin.accumulator(args)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> DataFusionResult<Box<dyn Accumulator>> {
        self.builtin.create_sliding_accumulator(args)
    }
}
