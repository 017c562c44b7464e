//! `lagInFrame` and `leadInFrame`. DataFusion's `lag` and `lead` look past the frame.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{Field, FieldRef, Int64Type};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{Expr, PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl};

use super::{Operand, apply, misuse};
use crate::error::Result;
use crate::types::{Kind, Overflow, common_type};

pub(super) fn in_frame(name: &str, args: Vec<Operand>, window: WindowFunctionParams) -> Result<Operand> {
    let (Some(x), ..=3, None | Some(Kind::Int(_))) =
        (args.first(), args.len(), args.get(1).map(|n| &n.of.kind))
    else {
        return Err(misuse(name, &args));
    };
    let default = args
        .get(2)
        .cloned()
        .map_or_else(|| x.of.default_value().map(|value| Operand::constant(value, x.of.clone())), Ok)?;
    let (of, distance) = (
        common_type([&x.of, &default.of])?,
        args.get(1).cloned().map_or(Operand::stored(1, Kind::UINT8), Ok)?.to(&Kind::INT64)?,
    );
    let distance =
        if name.to_ascii_lowercase().starts_with("lag") { apply("negate", [&distance])? } else { distance };
    let params = WindowFunctionParams {
        args: vec![x.to(&of.kind)?.expr, distance.expr, default.to(&of.kind)?.expr],
        ..window
    };
    let function = Arc::new(WindowUDF::from(InFrame(Signature::any(3, Volatility::Immutable))));
    Operand {
        expr: Expr::WindowFunction(Box::new(WindowFunction { fun: function.into(), params })),
        of: of.or_null(true),
    }
    .converted(&of, Overflow::Refuse)
}

/// It takes the values, how many rows on to look, and the defaults.
#[derive(Debug, PartialEq, Eq, Hash)]
struct InFrame(Signature);

impl WindowUDFImpl for InFrame {
    fn name(&self) -> &str {
        "inFrame"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> DataFusionResult<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(NextRow(0)))
    }

    fn field(&self, args: WindowUDFFieldArgs) -> DataFusionResult<FieldRef> {
        Ok(Arc::new(Field::new(args.name(), args.input_fields()[0].data_type().clone(), true)))
    }
}

/// DataFusion gives it a whole partition, and asks for each row in turn.
#[derive(Debug)]
struct NextRow(usize);

impl PartitionEvaluator for NextRow {
    fn uses_window_frame(&self) -> bool {
        true
    }

    fn evaluate(&mut self, args: &[ArrayRef], frame: &Range<usize>) -> DataFusionResult<ScalarValue> {
        let row = self.0;
        self.0 += 1;
        match row
            .checked_add_signed(args[1].as_primitive::<Int64Type>().value(row) as isize)
            .filter(|other| frame.contains(other))
        {
            Some(other) => ScalarValue::try_from_array(&args[0], other),
            None => ScalarValue::try_from_array(&args[2], row),
        }
    }
}
