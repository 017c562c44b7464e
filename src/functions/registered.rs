//! Calls of an application's own DataFusion functions. They have DataFusion's types and its rules for converting arguments.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::logical_expr::expr::{
    AggregateFunction, ScalarFunction, WindowFunction, WindowFunctionParams,
};
use datafusion::logical_expr::function::WindowUDFFieldArgs;
use datafusion::logical_expr::type_coercion::functions::{UDFCoercionExt, fields_with_udf};
use datafusion::logical_expr::{AggregateUDF, Expr, ReturnFieldArgs, ScalarUDF, WindowUDF, cast, lit};

use super::{Operand, misuse};
use crate::error::{Result, bail};

#[derive(Clone, Debug)]
pub(crate) enum RegisteredFunction {
    Scalar(Arc<ScalarUDF>),
    Aggregate(Arc<AggregateUDF>),
    Window(Arc<WindowUDF>),
}

/// What a call has besides its arguments.
#[derive(Default)]
pub(crate) struct CallClauses {
    pub is_distinct: bool,
    pub filter: Option<Expr>,
    /// Without arguments yet.
    pub window: Option<WindowFunctionParams>,
}

impl RegisteredFunction {
    /// With its aliases.
    pub fn names(&self) -> Vec<&str> {
        let (name, aliases) = match self {
            Self::Scalar(function) => (function.name(), function.aliases()),
            Self::Aggregate(function) => (function.name(), function.aliases()),
            Self::Window(function) => (function.name(), function.aliases()),
        };
        [name].into_iter().chain(aliases.iter().map(String::as_str)).collect()
    }

    pub fn call(&self, args: &[Operand], clauses: CallClauses) -> Result<Operand> {
        let (CallClauses { is_distinct, filter, window }, name) = (clauses, self.names()[0]);
        let (is_plain, filter) = (!is_distinct && filter.is_none(), filter.map(Box::new));
        let (expr, field) = match (self, window) {
            (Self::Scalar(function), None) if is_plain => {
                let (args, fields) = converted(&**function, args)?;
                let constants = Vec::from_iter(args.iter().map(Expr::as_literal));
                let field = function.return_field_from_args(ReturnFieldArgs {
                    arg_fields: &fields,
                    scalar_arguments: &constants,
                })?;
                (Expr::ScalarFunction(ScalarFunction::new_udf(Arc::clone(function), args)), field)
            }
            (Self::Aggregate(function), None) => {
                let (args, fields) = converted(&**function, args)?;
                let call =
                    AggregateFunction::new_udf(Arc::clone(function), args, is_distinct, filter, vec![], None);
                (Expr::AggregateFunction(call), function.return_field(&fields)?)
            }
            (Self::Aggregate(function), Some(window)) => {
                let (args, fields) = converted(&**function, args)?;
                let params = WindowFunctionParams { args, filter, distinct: is_distinct, ..window };
                let call = WindowFunction { fun: Arc::clone(function).into(), params };
                (Expr::WindowFunction(Box::new(call)), function.return_field(&fields)?)
            }
            (Self::Window(function), Some(window)) if is_plain => {
                let (args, fields) = converted(&**function, args)?;
                let call = WindowFunction {
                    fun: Arc::clone(function).into(),
                    params: WindowFunctionParams { args, ..window },
                };
                (
                    Expr::WindowFunction(Box::new(call)),
                    function.field(WindowUDFFieldArgs::new(&fields, name))?,
                )
            }
            (Self::Window(_), None) => bail!(Invalid, "the window function {name} needs OVER"),
            _ => bail!(Unsupported, "{name} does not take the clauses that it is given"),
        };
        Ok(Operand::from_field(expr, &field))
    }
}

/// `args` in the types that `function` takes. A condition is a boolean to it, as in DataFusion.
fn converted(function: &impl UDFCoercionExt, args: &[Operand]) -> Result<(Vec<Expr>, Vec<FieldRef>)> {
    let given = |arg: &Operand| match arg.bare_condition() {
        Some(condition) => (condition.clone(), Arc::new(Field::new("", DataType::Boolean, arg.of.nullable))),
        None => (arg.expr.clone(), Arc::new(arg.of.field(""))),
    };
    let (exprs, given): (Vec<Expr>, Vec<FieldRef>) = args.iter().map(given).unzip();
    let wanted = fields_with_udf(&given, function)
        .map_err(|cause| misuse(function.name(), args).advising(cause.strip_backtrace()))?;
    let convert = |((expr, given), wanted): ((Expr, &FieldRef), &FieldRef)| {
        Ok(match expr {
            _ if given.data_type() == wanted.data_type() => expr,
            Expr::Literal(value, _) => lit(value.cast_to(wanted.data_type())?),
            _ => cast(expr, wanted.data_type().clone()),
        })
    };
    Ok((exprs.into_iter().zip(&given).zip(&wanted).map(convert).collect::<Result<_>>()?, wanted))
}
