//! ClickHouse's functions for DataFusion's own SQL.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{ScalarValue, TableReference};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    AggregateUDF, ColumnarValue, Expr, ExprSchemable, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, col, lit,
};

use super::aggregate::{Output, Reduce};
use super::search::PREWHERE;
use super::{FUNCTIONS, Operand, call, is_deterministic, subcolumn_of};
use crate::error::{Result, error};
use crate::storage::Millis;
use crate::types::{Kind, Reducer};

/// How the names of the functions that test something start.
const CONDITIONS: [&str; 17] = [
    "has",
    "mapcontains",
    "multisearchany",
    "startswith",
    "endswith",
    "match",
    "like",
    "ilike",
    "empty",
    "not",
    "equals",
    "less",
    "greaterorequals",
    "is",
    "xor",
    "multimatchany",
    "indexhint",
];

/// Every function that its arguments fix, named in lower case as DataFusion looks them up.
pub(crate) fn udfs() -> impl Iterator<Item = ScalarUDF> {
    FUNCTIONS.iter().filter(|(name, _)| *name != PREWHERE && is_deterministic(name).unwrap_or(false)).map(
        |(name, function)| {
            let signature = Signature::user_defined(Volatility::Immutable);
            ScalarUDF::from(Unbound { name, signature }).with_aliases([function.spelling])
        },
    )
}

/// The `-State` and `-Merge` forms of the aggregate functions.
pub(crate) fn udafs() -> impl Iterator<Item = AggregateUDF> {
    let forms = [(false, Output::State), (true, Output::Result), (true, Output::State)];
    Reducer::all().flat_map(move |reducer| {
        forms.map(|(takes_states, output)| AggregateUDF::from(Reduce::unbound(reducer, takes_states, output)))
    })
}

/// The optimiser replaces it with the very expression that a stored key would hold, so the two match.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Unbound {
    name: &'static str,
    signature: Signature,
}

impl Unbound {
    /// A condition is a boolean, as DataFusion's filters need.
    fn bind(&self, args: impl Iterator<Item = (Expr, FieldRef)>) -> Result<Operand> {
        let args: Vec<_> = args.map(|(expr, field)| Operand::from_field(expr, &field)).collect();
        let result = call(self.name, args, Millis::default())?;
        let is_flag = matches!(result.of.kind, Kind::UINT8 | Kind::Bool | Kind::Nothing);
        if !is_flag
            || (!CONDITIONS.iter().any(|start| self.name.starts_with(start)) && self.name != "greater")
        {
            return Ok(result);
        }
        Ok(Operand { expr: result.condition()?, of: Kind::Bool.nullable_if(result.of.nullable) })
    }
}

impl ScalarUDFImpl for Unbound {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arg_types: &[DataType]) -> DataFusionResult<Vec<DataType>> {
        Ok(arg_types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Err(error!(Invalid, "the type of {} depends on its constant arguments", self.name).into())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DataFusionResult<FieldRef> {
        let stand_ins =
            args.scalar_arguments.iter().map(|value| value.cloned().map_or_else(|| col("arg"), lit));
        Ok(Arc::new(self.bind(stand_ins.zip(args.arg_fields.iter().cloned()))?.of.field(self.name)))
    }

    fn simplify(&self, args: Vec<Expr>, context: &SimplifyContext) -> DataFusionResult<ExprSimplifyResult> {
        let fields = args
            .iter()
            .map(|arg| Ok(arg.to_field(context.schema())?.1))
            .collect::<DataFusionResult<Vec<_>>>()?;
        Ok(ExprSimplifyResult::Simplified(self.bind(args.into_iter().zip(fields))?.expr))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        // Constants are folded before the call is simplified.
        let constant = |arg: &ColumnarValue| match arg {
            ColumnarValue::Scalar(value) => Ok(lit(value.clone())),
            _ => Err(error!(Unsupported, "{} needs DataFusion's simplify_expressions rule", self.name)),
        };
        let constants = call.args.iter().map(constant).collect::<Result<Vec<_>>>()?;
        let result = self.bind(constants.into_iter().zip(call.arg_fields))?;
        Ok(ColumnarValue::Scalar(result.value().cloned().unwrap_or(ScalarValue::Null)))
    }
}

/// Gives a meaning to `line.http.status` and `tags.size0`. Structs and maps keep DataFusion's.
#[derive(Debug)]
pub(crate) struct SubcolumnNames;

impl ExprPlanner for SubcolumnNames {
    fn plan_compound_identifier(
        &self,
        field: &Field,
        qualifier: Option<&TableReference>,
        names: &[String],
    ) -> DataFusionResult<PlannerResult<Vec<Expr>>> {
        let whole = Operand::from_field(Expr::Column((qualifier, field).into()), field);
        Ok(match whole.of.kind {
            Kind::Tuple(_) | Kind::Map(_) | Kind::Arrow(_) => PlannerResult::Original(vec![]),
            _ => PlannerResult::Planned(subcolumn_of(&whole, &names.join("."))?.expr),
        })
    }
}
