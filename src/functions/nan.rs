//! Where NaN goes in an order.

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::compute::{cast, nullif};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::logical_expr::Expr;

use super::{Kernel, Operand};
use crate::error::Result;

/// `x` with NULL for NaN, which then sorts with the NULLs in either direction.
pub(crate) fn nan_last(x: &Operand) -> Result<Expr> {
    if !x.of.kind.is_float() {
        return Ok(x.expr.clone());
    }
    let kernel = Kernel::taking_nulls("nanToNull", x.of.or_null(true), |args| {
        let floats = cast(&args[0], &DataType::Float64)?;
        Ok(nullif(&args[0], &BooleanArray::from_unary(floats.as_primitive::<Float64Type>(), f64::is_nan))?)
    });
    Ok(kernel.call([x])?.expr)
}
