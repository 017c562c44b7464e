//! Expressions that can be computed from one element of a key.

use std::fmt;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::functions::datetime::date_trunc;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, ident};
use datafusion::physical_expr::PhysicalExpr;

use super::fields::has_null_tuples;
use super::value_set::Value;
use crate::functions::UsesColumns;
use crate::functions::{Kernel, Steady, evaluator};
use crate::types::{AnyInt, ColumnType, Kind, cast, integers, is_lossless, is_widening, plain_type};

/// No table has a column without a name.
const INPUT: &str = "";

/// An expression as a function of another that stands inside it.
#[derive(Clone)]
pub(super) struct Function {
    evaluator: Arc<dyn PhysicalExpr>,
    input: Arc<Schema>,
    /// Whether it never falls as its input rises.
    pub is_monotonic: bool,
    /// The steps that are monotonic only in stretches, each with its input. `None` if a step is not even that.
    stretches: Option<Vec<(Arc<dyn PhysicalExpr>, Steady)>>,
    pub is_injective: bool,
}

impl Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Debug::fmt(&self.evaluator, f)
    }
}

/// A function's results in the rows of an index.
pub(super) struct Applied {
    pub results: Vec<Value>,
    stretches: Option<Vec<(Vec<Value>, Steady)>>,
}

impl Applied {
    /// Adds the rows of `more`, which is of the same function.
    pub fn append(&mut self, more: Self) {
        self.results.extend(more.results);
        self.stretches = self.stretches.take().zip(more.stretches).map(|(mut own, more)| {
            own.iter_mut().zip(more).for_each(|((inputs, _), (more, _))| inputs.extend(more));
            own
        });
    }

    /// Whether the results between two rows lie between theirs.
    pub fn is_steady(&self, low: usize, high: usize) -> bool {
        let holds = |(inputs, steady): &(Vec<Value>, Steady)| matches!((&inputs[low], &inputs[high]), (Value::Integer(a), Value::Integer(b)) if steady(*a.min(b), *a.max(b)));
        self.stretches.as_ref().is_some_and(|stretches| stretches.iter().all(holds))
    }
}

impl Function {
    /// `None` if `outer` depends on anything but `inner`.
    pub fn new(outer: &Expr, inner: &Expr, schema: &DFSchema) -> Option<Self> {
        if outer.columns() != inner.columns() || outer.is_volatile() {
            return None;
        }
        let replace = |expr: Expr| match expr == *inner {
            true => Ok(Transformed::new(ident(INPUT), true, TreeNodeRecursion::Jump)),
            false => Ok(Transformed::no(expr)),
        };
        let body = outer.clone().transform_down(replace).ok()?.data;
        if body.columns().iter().any(|column| column.name != INPUT) {
            return None;
        }
        let input = Arc::new(Schema::new(vec![Field::new(INPUT, inner.get_type(schema).ok()?, true)]));
        let schema = DFSchema::try_from(Arc::clone(&input)).ok()?;
        let stretch = |(input, steady)| Some((evaluator(input, &schema).ok()?, steady));
        let stretches: Option<Vec<_>> =
            stretches(&body, &schema).and_then(|all| all.into_iter().map(stretch).collect());
        Some(Self {
            evaluator: evaluator(&body, &schema).ok()?,
            input,
            is_monotonic: stretches.as_ref().is_some_and(Vec::is_empty),
            stretches,
            is_injective: is_injective(&body),
        })
    }

    pub fn has_order(&self) -> bool {
        self.stretches.is_some()
    }

    /// `None` if it fails for any value.
    pub fn apply(&self, values: &ArrayRef) -> Option<Applied> {
        if has_null_tuples(values) {
            return None;
        }
        let values = cast(values, self.input.field(0).data_type()).ok()?;
        let rows = RecordBatch::try_new(Arc::clone(&self.input), vec![values]).ok()?;
        let run = |evaluator: &Arc<dyn PhysicalExpr>| {
            evaluator.evaluate(&rows).ok()?.into_array(rows.num_rows()).ok()
        };
        let stretch = |(input, steady): &(Arc<dyn PhysicalExpr>, Steady)| {
            Some((
                Value::all(&run(input).filter(|inputs| integers::holds(inputs.data_type()))?)?,
                Arc::clone(steady),
            ))
        };
        Some(Applied {
            results: Value::all(&run(&self.evaluator)?)?,
            stretches: self.stretches.as_ref().and_then(|all| all.iter().map(stretch).collect()),
        })
    }
}

fn is_injective(expr: &Expr) -> bool {
    match (expr, Kernel::of(expr)) {
        (Expr::Column(_), _) => true,
        (_, Some((kernel, args))) => kernel.is_injective && args.iter().any(is_injective),
        _ => false,
    }
}

/// The one argument that is not constant.
fn varying<'a>(args: impl IntoIterator<Item = &'a Expr>) -> Option<&'a Expr> {
    let varying: Vec<_> =
        args.into_iter().filter(|arg| arg.as_literal().is_none_or(|value| value.is_null())).collect();
    if let [only] = varying[..] { Some(only) } else { None }
}

/// Empty if `expr` never falls as its input rises. See [`Function::stretches`].
fn stretches<'a>(expr: &'a Expr, schema: &DFSchema) -> Option<Vec<(&'a Expr, Steady)>> {
    let kind = |expr: &Expr| Some(ColumnType::of(&expr.to_field(schema).ok()?.1).kind);
    let (input, steady): (&Expr, Option<Steady>) = match (expr, Kernel::of(expr)) {
        (Expr::Column(_), _) => return Some(vec![]),
        (Expr::Cast(cast), _) if keeps_order(&cast.expr.get_type(schema).ok()?, cast.field.data_type()) => {
            (&cast.expr, None)
        }
        (_, Some((kernel, [input]))) if kernel.is_widening() => (input, None),
        (_, Some((kernel, args))) => {
            (varying(args)?, if kernel.is_monotonic() { None } else { Some(kernel.steady.clone()?) })
        }
        (Expr::ScalarFunction(call), _) if call.func == date_trunc() => (
            varying(&call.args).filter(|time| {
                kind(time)
                    .is_some_and(|kind| kind.is_time() && kind.zone().is_none_or(|zone| zone.is_fixed()))
            })?,
            None,
        ),
        (Expr::Negative(input), _) if let Some(Kind::Int(int)) = kind(expr) => {
            (input, Some(Arc::new(move |low, _| low > *int.range().start())))
        }
        // DataFusion's integers wrap around.
        (Expr::BinaryExpr(BinaryExpr { left, op, right }), _) if let Some(Kind::Int(int)) = kind(expr) => {
            let (op, constants) = (*op, [left, right].map(|side| side.as_literal().and_then(Value::of)));
            let fits = move |value: AnyInt| {
                let [a, b] = constants
                    .each_ref()
                    .map(|side| if let Some(Value::Integer(constant)) = side { *constant } else { value });
                let exact = match op {
                    Operator::Plus => a.checked_add(b),
                    Operator::Minus => a.checked_sub(b),
                    Operator::Multiply => a.checked_mul(b),
                    Operator::Divide if constants[1].is_some() => a.checked_div(b),
                    _ => None,
                };
                exact.is_some_and(|exact| int.range().contains(&exact))
            };
            (
                varying([&**left, right]).filter(|input| {
                    kind(input) == Some(Kind::Int(int))
                        && matches!(
                            op,
                            Operator::Plus | Operator::Minus | Operator::Multiply | Operator::Divide
                        )
                })?,
                Some(Arc::new(move |low, high| fits(low) && fits(high))),
            )
        }
        _ => return None,
    };
    let mut inner = stretches(input, schema)?;
    inner.extend(steady.map(|steady| (input, steady)));
    Some(inner)
}

/// Of DataFusion's casts, which fail where a value does not fit.
fn keeps_order(from: &DataType, to: &DataType) -> bool {
    let (from, to) = (plain_type(from), plain_type(to));
    let kind = |data_type: &DataType| ColumnType::of(&Field::new(INPUT, data_type.clone(), true)).kind;
    let is_steady = |data_type| kind(data_type).zone().is_none_or(|zone| zone.is_fixed());
    match (&from, &to) {
        _ if from == to || is_lossless(&kind(&from), &kind(&to)) => true,
        _ if from.is_nested() => is_widening(&kind(&from), &kind(&to)),
        (DataType::Timestamp(_, Some(_)), DataType::Timestamp(_, Some(_))) => true,
        _ if kind(&from).is_time() && kind(&to).is_time() => is_steady(&from) && is_steady(&to),
        _ => (from.is_integer() || from.is_decimal()) && to.is_numeric(),
    }
}
