//! Comparisons of arrays and maps. Inside them NaN equals NaN and follows the numbers, and NULL follows everything.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, make_comparator};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{Float32Type, Float64Type};
use datafusion::logical_expr::{Expr, Operator, binary_expr};

use super::{Kernel, Operand};
use crate::error::Result;
use crate::types::{ColumnType, Kind, disassemble};

fn has_floats(of: &ColumnType) -> bool {
    of.contains(&|of| of.kind.is_float())
}

/// With one zero and one NaN.
fn canonical(values: &ArrayRef, of: &ColumnType) -> Result<ArrayRef> {
    Ok(match &of.kind {
        Kind::BFloat16 | Kind::Float32 => Arc::new(
            values
                .as_primitive::<Float32Type>()
                .unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x + 0.0 }),
        ),
        Kind::Float64 => Arc::new(
            values
                .as_primitive::<Float64Type>()
                .unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x + 0.0 }),
        ),
        kind if has_floats(of) => {
            let (children, offsets) = disassemble(values);
            let children = children.iter().zip(of.children()).map(|(child, of)| canonical(child, of));
            kind.assemble(children.collect::<Result<_>>()?, offsets, values.len(), values.nulls().cloned())?
        }
        _ => Arc::clone(values),
    })
}

/// Whether a comparison holds for values in that order.
pub(super) fn holds(op: Operator) -> fn(Ordering) -> bool {
    match op {
        Operator::Eq => Ordering::is_eq,
        Operator::NotEq => Ordering::is_ne,
        Operator::Lt => Ordering::is_lt,
        Operator::LtEq => Ordering::is_le,
        Operator::Gt => Ordering::is_gt,
        _ => Ordering::is_ge,
    }
}

/// `a` and `b` are of one kind.
pub(super) fn composites(a: &Operand, op: Operator, b: &Operand) -> Result<Expr> {
    let has_nulls = a.of.children().iter().any(|of| of.contains(&|of| of.nullable));
    if !has_floats(&a.of) && (!has_nulls || matches!(op, Operator::Eq | Operator::NotEq)) {
        return Ok(binary_expr(a.expr.clone(), op, b.expr.clone()));
    }
    let of = a.of.clone();
    if op == Operator::Eq && b.value().is_none() {
        // A join needs DataFusion's own `=`.
        let side = |x: &Operand| {
            let of = of.clone();
            Kernel::new("canonical", of.kind.clone(), move |args| canonical(&args[0], &of)).call([x])
        };
        return Ok(side(a)?.expr.eq(side(b)?.expr));
    }
    let holds = holds(op);
    let kernel = Kernel::new(format!("items{op}"), Kind::Bool, move |args| {
        let (a, b) = (canonical(&args[0], &of)?, canonical(&args[1], &of)?);
        let order = make_comparator(&a, &b, SortOptions { descending: false, nulls_first: false })?;
        let results = (0..a.len()).map(|row| holds(order(row, row))).collect();
        Ok(Arc::new(BooleanArray::new(results, NullBuffer::union(a.nulls(), b.nulls()))))
    });
    Ok(kernel.comparing(op).call([a, b])?.expr)
}
