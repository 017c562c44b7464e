//! Compact states for those of DataFusion's aggregates that would have a whole accumulator for each group.
//!
//! One for `count(DISTINCT text)` takes 40 KB before its first value. These keep all groups together. They go in
//! after planning and keep the function's name and the form of its states, so nothing else can tell.

mod distinct;
mod picked;
mod taken;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::functions_aggregate::array_agg::ArrayAgg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::first_last::{FirstValue, LastValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, Signature};
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_plan::aggregates::AggregateExec;

use crate::types::plain_type;
use distinct::{Distinct, Wanted};
use picked::{Pick, Picked};

/// `plan` with compact states. `None` if it has them already.
pub(crate) fn with_compact_states(plan: &AggregateExec) -> Option<AggregateExec> {
    if plan.group_expr().expr().is_empty() {
        return None;
    }
    let compact: Vec<_> = plan.aggr_expr().iter().map(|call| compact_call(call, plan)).collect();
    compact.iter().any(Option::is_some).then(|| {
        let calls = compact.into_iter().zip(plan.aggr_expr());
        plan.with_new_aggr_exprs(Vec::from_iter(
            calls.map(|(new, old)| new.map_or_else(|| Arc::clone(old), Arc::new)),
        ))
    })
}

fn compact_call(call: &AggregateFunctionExpr, plan: &AggregateExec) -> Option<AggregateFunctionExpr> {
    if call.groups_accumulator_supported() || Form::of(call.fun()).is_none() {
        return None;
    }
    let builder = AggregateExprBuilder::new(Compact::udaf(Arc::new(call.fun().clone())), call.expressions())
        .schema(plan.input_schema())
        .alias(call.name())
        .order_by(call.order_bys().to_vec())
        .with_distinct(call.is_distinct())
        .with_ignore_nulls(call.ignore_nulls())
        .with_reversed(call.is_reversed());
    let builder = call.human_display().into_iter().fold(builder, AggregateExprBuilder::human_display);
    let builder =
        call.human_display_alias().into_iter().fold(builder, AggregateExprBuilder::human_display_alias);
    let compact = builder.build().ok()?;
    (compact.groups_accumulator_supported() && compact.state_fields().ok()? == call.state_fields().ok()?)
        .then_some(compact)
}

#[derive(Clone, Copy)]
enum Form {
    Distinct(Wanted),
    Picked(Pick),
}

impl Form {
    fn of(function: &AggregateUDF) -> Option<Self> {
        let function = function.inner();
        [
            (function.is::<Count>(), Self::Distinct(Wanted::Count)),
            (function.is::<ArrayAgg>(), Self::Distinct(Wanted::Values)),
            (function.is::<FirstValue>(), Self::Picked(Pick::First)),
            (function.is::<LastValue>(), Self::Picked(Pick::Last)),
        ]
        .into_iter()
        .find_map(|(is_it, form)| is_it.then_some(form))
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Compact {
    pub builtin: Arc<AggregateUDF>,
}

impl Compact {
    pub fn udaf(builtin: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
        Arc::new(Self { builtin }.into())
    }

    /// `None` for a call that only DataFusion's own accumulator can run.
    fn form<'a>(&self, args: &'a AccumulatorArgs) -> Option<(Form, &'a DataType)> {
        let ([field], []) = (args.expr_fields, args.order_bys) else { return None };
        let (form, of) = (Form::of(&self.builtin)?, field.data_type());
        let is_text =
            matches!(of, DataType::Utf8 | DataType::LargeUtf8 | DataType::Binary | DataType::LargeBinary);
        let is_plain = (is_text || plain_type(of) == *of)
            && !of.is_null()
            && RowConverter::supports_fields(&[SortField::new(of.clone())]);
        // As keys of a grouping, the two zeros of a float are one.
        let fits = match form {
            Form::Distinct(_) => args.is_distinct && !of.is_floating(),
            Form::Picked(_) => !args.is_distinct,
        };
        (is_plain && fits).then_some((form, of))
    }
}

impl AggregateUDFImpl for Compact {
    fn name(&self) -> &str {
        self.builtin.name()
    }

    fn signature(&self) -> &Signature {
        self.builtin.signature()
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

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.builtin.order_sensitivity()
    }

    fn state_fields(&self, args: StateFieldsArgs) -> DataFusionResult<Vec<FieldRef>> {
        self.builtin.state_fields(args)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> DataFusionResult<Box<dyn Accumulator>> {
        self.builtin.accumulator(args)
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        self.form(&args).is_some()
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> DataFusionResult<Box<dyn GroupsAccumulator>> {
        match self.form(&args) {
            Some((Form::Distinct(wanted), of)) => Ok(Box::new(Distinct::new(wanted, of, args.ignore_nulls)?)),
            Some((Form::Picked(pick), of)) => Ok(Box::new(Picked::new(pick, of, args.ignore_nulls)?)),
            None => self.builtin.create_groups_accumulator(args),
        }
    }
}
