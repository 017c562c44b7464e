//! Expressions that can be computed from one element of a key.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, ExprSchemable, ident};
use datafusion::physical_expr::PhysicalExpr;

use super::value_set::Value;
use crate::functions::{Kernel, evaluator};
use crate::types::{ColumnType, cast, is_lossless, plain_type};

/// No table has a column without a name.
const INPUT: &str = "";

/// An expression as a function of another that stands inside it.
#[derive(Clone, Debug)]
pub(super) struct Function {
    evaluator: Arc<dyn PhysicalExpr>,
    input: Arc<Schema>,
    /// Whether it never falls as its input rises.
    pub is_monotonic: bool,
}

impl Function {
    /// `None` if `outer` depends on anything but `inner`.
    pub fn new(outer: &Expr, inner: &Expr, schema: &DFSchema) -> Option<Self> {
        if outer.column_refs() != inner.column_refs() || outer.is_volatile() {
            return None;
        }
        let replace = |expr: Expr| match expr == *inner {
            true => Ok(Transformed::new(ident(INPUT), true, TreeNodeRecursion::Jump)),
            false => Ok(Transformed::no(expr)),
        };
        let body = outer.clone().transform_down(replace).ok()?.data;
        if body.column_refs().iter().any(|column| column.name != INPUT) {
            return None;
        }
        let input = Arc::new(Schema::new(vec![Field::new(INPUT, inner.get_type(schema).ok()?, true)]));
        let schema = DFSchema::try_from(Arc::clone(&input)).ok()?;
        Some(Self {
            evaluator: evaluator(&body, &schema).ok()?,
            input,
            is_monotonic: is_monotonic(&body, &schema),
        })
    }

    /// `None` if it fails for any value.
    pub fn apply(&self, values: &ArrayRef) -> Option<Vec<Value>> {
        let values = cast(values, self.input.field(0).data_type()).ok()?;
        let rows = RecordBatch::try_new(Arc::clone(&self.input), vec![values]).ok()?;
        Value::all(&self.evaluator.evaluate(&rows).ok()?.into_array(rows.num_rows()).ok()?)
    }
}

fn is_monotonic(expr: &Expr, schema: &DFSchema) -> bool {
    match (expr, Kernel::of(expr)) {
        (Expr::Column(_), _) => true,
        (Expr::Cast(cast), _) => {
            cast.expr.get_type(schema).is_ok_and(|from| keeps_order(&from, cast.field.data_type()))
                && is_monotonic(&cast.expr, schema)
        }
        (_, Some((kernel, args))) if kernel.is_monotonic() => {
            let varying: Vec<_> =
                args.iter().filter(|arg| arg.as_literal().is_none_or(|value| value.is_null())).collect();
            matches!(varying[..], [only] if is_monotonic(only, schema))
        }
        _ => false,
    }
}

/// Of DataFusion's casts, which fail where a value does not fit.
fn keeps_order(from: &DataType, to: &DataType) -> bool {
    let (from, to) = (plain_type(from), plain_type(to));
    let kind = |data_type: &DataType| ColumnType::of(&Field::new(INPUT, data_type.clone(), true)).kind;
    let is_steady = |data_type| kind(data_type).zone().is_none_or(|zone| zone.is_fixed());
    match (&from, &to) {
        _ if from == to || is_lossless(&kind(&from), &kind(&to)) => true,
        (DataType::Timestamp(_, Some(_)), DataType::Timestamp(_, Some(_))) => true,
        _ if kind(&from).is_time() && kind(&to).is_time() => is_steady(&from) && is_steady(&to),
        _ => (from.is_integer() || from.is_decimal()) && to.is_numeric(),
    }
}
