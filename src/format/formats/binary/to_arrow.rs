//! Columns that have been read, as Arrow's arrays.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryViewArray, RecordBatch, new_null_array};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::Schema;

use super::column::{Column, Shape};
use super::json;
use crate::error::{Result, error};
use crate::format::read::Reader;
use crate::schema::Block;
use crate::types::mixed::{self, Branch};
use crate::types::{ColumnType, Kind, Overflow, batch_of, check_range, convert, native};

impl Column {
    /// The type of [`Self::into_array`]. Strings need not be UTF-8 if it `keeps_bytes`.
    pub fn read_type(of: &ColumnType, keeps_bytes: bool) -> ColumnType {
        of.mapped(&|of| {
            if keeps_bytes && of.kind == Kind::String {
                Kind::Bytes.nullable_if(of.nullable)
            } else {
                ColumnType { low_cardinality: false, ..of }
            }
        })
    }

    pub fn into_array(self, keeps_bytes: bool) -> Result<ArrayRef> {
        let (of, rows) = (Self::read_type(&self.of, keeps_bytes), self.rows);
        let nulls = self
            .has_null_map()
            .then(|| NullBuffer::from_iter(self.nulls.iter().map(|is_null| *is_null == 0)));
        match self.shape {
            Shape::Fixed(_) if of.kind == Kind::Nothing => Ok(new_null_array(&of.data_type(), rows)),
            Shape::Fixed(_) => native::array(&self.bytes, &of.kind, nulls)
                .and_then(|values| check_range(&values, &of).map(|()| values)),
            Shape::String => {
                let value = |row| {
                    nulls
                        .as_ref()
                        .is_none_or(|nulls| nulls.is_valid(row))
                        .then(|| &self.bytes[self.range(row)])
                };
                let mut values: ArrayRef = Arc::new(BinaryViewArray::from_iter((0..rows).map(value)));
                let mut from = Kind::Bytes.nullable_if(of.nullable);
                for to in matches!(of.kind, Kind::Json(_))
                    .then(|| Kind::String.nullable_if(of.nullable))
                    .into_iter()
                    .chain([of])
                {
                    (values, from) = (convert(&values, &from, &to, Overflow::Refuse)?, to);
                }
                Ok(values)
            }
            Shape::List | Shape::Tuple => {
                let ends = [0]
                    .iter()
                    .chain(&self.ends)
                    .map(|end| i32::try_from(*end))
                    .collect::<Result<Vec<_>, _>>();
                let offsets = OffsetBuffer::new(
                    ends.map_err(|_| error!(Limit, "a block's arrays have too many items"))?.into(),
                );
                let children = self
                    .children
                    .into_iter()
                    .map(|child| child.into_array(keeps_bytes))
                    .collect::<Result<_>>()?;
                of.kind.assemble(children, offsets, rows, nulls)
            }
            Shape::Variant | Shape::Dynamic => {
                let branch = |(child, member): (Self, u16)| {
                    let keeps_bytes = self.shape == Shape::Dynamic && child.has_bytes();
                    Ok(Branch {
                        of: Self::read_type(&child.of, keeps_bytes),
                        rows: BooleanBuffer::collect_bool(rows, |row| self.members[row] == member),
                        values: child.into_array(keeps_bytes)?,
                    })
                };
                let children = self.children.into_iter().zip(0..).filter(|(child, _)| child.rows > 0);
                mixed::join(children.map(branch).collect::<Result<_>>()?, &of.kind, rows)
            }
            Shape::Object => json::as_text(self)?.into_array(false),
        }
    }
}

/// The `columns` that have `positions` in the reader's structure, in its types.
pub(crate) fn block_of(
    reader: &Reader,
    columns: Vec<Column>,
    positions: &[Option<usize>],
    rows: usize,
) -> Result<Block> {
    let (mut given, mut arrays) = (vec![], vec![]);
    for (column, at) in columns.into_iter().zip(positions).filter_map(|(column, at)| Some((column, (*at)?))) {
        let (name, wanted) = &reader.structure[at];
        let keeps_bytes = wanted.contains(&|of| matches!(of.kind, Kind::Bytes | Kind::FixedString(_)));
        given.push(Column::read_type(&column.of, keeps_bytes));
        arrays.push(column.into_array(keeps_bytes).map_err(|error| error.at(format_args!("column {name}")))?);
    }
    let schema = Arc::new(Schema::new(Vec::from_iter(given.iter().map(|of| of.field("")))));
    let rows: RecordBatch = batch_of(&schema, arrays, rows)?;
    reader.converted(&rows, &given, positions.iter().flatten().copied())
}
