//! What the formats share whose columns have types of their own.

use std::panic::{AssertUnwindSafe, catch_unwind};

use datafusion::arrow::array::{Array, RecordBatch};

use datafusion::arrow::datatypes::Field;

use super::reader::{Reader, Structure};
use crate::error::{Result, error};
use crate::schema::Block;
use crate::types::{ColumnType, Kind, Overflow, cast, disassemble, plain_type};

/// Arrow's and Parquet's libraries panic on some damaged files.
pub(crate) fn guarded<T>(format: &str, read: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(read))
        .unwrap_or_else(|_| Err(error!(Invalid, "it is a damaged {format} file")))
}

/// Whether it is, or has inside it, a list, a map or a struct that is NULL.
fn has_null_composite(values: &dyn Array) -> bool {
    values.data_type().is_nested()
        && (values.null_count() > 0 || disassemble(values).0.iter().any(|child| has_null_composite(child)))
}

/// Notes in `has_nulls` which columns of `rows` have a NULL list, map or struct.
pub(crate) fn note_null_composites(rows: &RecordBatch, has_nulls: &mut [bool]) -> Result<()> {
    for (values, found) in
        rows.columns().iter().zip(has_nulls).filter(|(values, _)| values.data_type().is_nested())
    {
        *found |= has_null_composite(&cast(
            values,
            &ColumnType::of(&Field::new("", plain_type(values.data_type()), true)).data_type(),
        )?);
    }
    Ok(())
}

/// The type to give a file's column. Arrow's lists are nullable by habit, so one stays so only if it `has_nulls`.
pub(crate) fn inferred(of: &ColumnType, has_nulls: bool) -> ColumnType {
    of.mapped(&|of| match of.kind {
        Kind::Nothing => Kind::String.nullable_if(true),
        _ => ColumnType { nullable: of.nullable && (has_nulls || !of.kind.is_composite()), ..of },
    })
}

impl Reader {
    /// `rows`, whose columns have the `given` types, as the columns of the structure at `positions`.
    pub(in crate::format) fn converted(
        &self,
        rows: &RecordBatch,
        given: &[ColumnType],
        positions: impl Iterator<Item = usize>,
    ) -> Result<Block> {
        let wanted = Structure::from_iter(positions.map(|at| self.structure[at].clone()));
        for ((values, from), (name, of)) in rows.columns().iter().zip(given).zip(&wanted) {
            // A Variant and a Dynamic are structs too, which can always be NULL.
            if of.kind.is_composite()
                && !from.contains(&|of| of.kind.is_mixed())
                && !of.contains(&|of| of.kind.is_composite() && of.nullable)
                && has_null_composite(values)
            {
                self.warnings
                    .add(format!("column {name} has NULL where {of} cannot, so a default is in its place"));
            }
        }
        Block::converted(rows, given.iter().zip(&wanted), Overflow::Refuse)
    }
}
