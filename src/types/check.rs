//! Checks a column that arrives as Arrow, and so was not read or converted here.

use datafusion::arrow::array::ArrayRef;

use super::arrays::disassemble;
use super::column_type::{ColumnType, Kind};
use super::numbers::{Overflow, fit, out_of_range};
use super::scalar::{Scalar, with_scalar};
use super::state::States;
use crate::error::Result;

/// Refuses values that the Arrow type can hold and `of` cannot.
pub(crate) fn check_range(array: &ArrayRef, of: &ColumnType) -> Result<()> {
    if let Kind::State(aggregation) = &of.kind {
        // A state that cannot be merged would stop the table's merges for good.
        let mut states = States::of(aggregation, array)?;
        states.merge(array, (0..array.len()).map(|row| (row, row)))?;
        return states.results(true).map(drop);
    }
    let fit = fit(&of.kind, Overflow::Refuse);
    let suspects = with_scalar!(&of.kind, scalar => scalar.values_to_check(array)?, vec![]);
    if let Some(value) = suspects.into_iter().find(|value| fit(*value).is_none()) {
        return Err(out_of_range(value, &of.kind, &of.kind));
    }
    let children = if of.kind.is_composite() { disassemble(array).0 } else { vec![] };
    children.iter().zip(of.children()).try_for_each(|(child, of)| check_range(child, of))
}
