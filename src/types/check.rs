//! Checks a column that arrives as Arrow, and so was not read or converted here.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};

use super::arrays::disassemble;
use super::arrow::natural;
use super::cast::cast;
use super::column_type::{ColumnType, Kind};
use super::mixed;
use super::numbers::{fit, out_of_range};
use super::overflow::Overflow;
use super::scalar::bfloat16::truncated;
use super::scalar::{Scalar, with_scalar};
use super::state::States;
use super::wide_convert::convert_wide;
use crate::error::Result;

/// The values in the one form that `of` stores them in, or an error for those that it cannot hold.
pub(crate) fn admitted(array: &ArrayRef, of: &ColumnType) -> Result<ArrayRef> {
    let has_one_form =
        |of: &ColumnType| of.kind.is_mixed() || matches!(of.kind, Kind::Json(_) | Kind::BFloat16);
    check_range(array, of)?;
    if !of.contains(&has_one_form) {
        return Ok(Arc::clone(array));
    }
    let values = natural(array, of)?;
    let values = match &of.kind {
        Kind::BFloat16 => truncated(&values),
        Kind::Json(json) => json.admit(values.as_string_view())?,
        kind if kind.is_mixed() => mixed::join(mixed::split(&values, kind)?, kind, values.len())?,
        kind => {
            let (children, offsets) = disassemble(&values);
            let children = children.iter().zip(of.children()).map(|(child, of)| admitted(child, of));
            kind.assemble(children.collect::<Result<_>>()?, offsets, values.len(), values.nulls().cloned())?
        }
    };
    cast(&values, array.data_type())
}

/// Refuses values that the Arrow type can hold and `of` cannot.
pub(crate) fn check_range(array: &ArrayRef, of: &ColumnType) -> Result<()> {
    if let Kind::State(aggregation) = &of.kind {
        // A state that cannot be merged would stop the table's merges for good.
        let mut states = States::of(aggregation, array)?;
        states.merge(array, (0..array.len()).map(|row| (row, row)))?;
        return states.results(true).map(drop);
    }
    if of.kind.is_wide() && array.data_type().is_decimal() {
        let all = Kind::WideDecimal { precision: 76, scale: of.kind.scale() };
        return convert_wide(array, &all, &of.kind, Overflow::Refuse).map(drop);
    }
    let fit = fit(&of.kind, Overflow::Refuse);
    let suspects = with_scalar!(&of.kind, scalar => scalar.values_to_check(array)?, vec![]);
    if let Some(value) = suspects.into_iter().find(|value| fit(*value).is_none()) {
        return Err(out_of_range(value, &of.kind, &of.kind));
    }
    let children = if of.kind.is_composite() { disassemble(array).0 } else { vec![] };
    children.iter().zip(of.children()).try_for_each(|(child, of)| check_range(child, of))
}
