//! Gathers the rows of a text format into blocks.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanBufferBuilder};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::{Schema, SchemaRef};

use super::blocks::Emit;
use super::bytes::restored;
use super::reader::Reader;
use crate::error::Result;
use crate::schema::Block;
use crate::types::{ColumnBuilder, ColumnType, Value, batch_of};

/// Long rows end a block early.
const MAX_BLOCK_TEXT_BYTES: usize = 32 << 20;

struct Column {
    values: ColumnBuilder,
    is_nullable: bool,
    is_composite: bool,
    omitted: BooleanBufferBuilder,
    /// Values that already have the type, by row. `values` holds a default in their place.
    computed: Vec<(usize, ArrayRef)>,
}

pub(crate) struct Rows<'a> {
    schema: SchemaRef,
    columns: Vec<Column>,
    rows: usize,
    text_bytes: usize,
    block_rows: usize,
    keeps_bytes: bool,
    emit: Emit<'a>,
}

impl<'a> Rows<'a> {
    pub fn new<'s>(
        structure: impl Iterator<Item = &'s (String, ColumnType)>,
        reader: &Reader,
        emit: Emit<'a>,
    ) -> Self {
        let column = |(name, of): &(String, ColumnType)| {
            let values = ColumnBuilder::new(of);
            (
                of.field(name),
                Column {
                    values,
                    is_nullable: of.nullable,
                    is_composite: of.kind.is_composite(),
                    omitted: BooleanBufferBuilder::new(0),
                    computed: vec![],
                },
            )
        };
        let (fields, columns): (Vec<_>, _) = structure.map(column).unzip();
        Self {
            schema: Arc::new(Schema::new(fields)),
            columns,
            rows: 0,
            text_bytes: 0,
            block_rows: reader.block_rows,
            keeps_bytes: reader.keeps_bytes(),
            emit,
        }
    }

    /// `None` asks for the column's default, as does NULL where the type has none.
    pub fn push(&mut self, position: usize, value: Option<&Value>) -> Result<()> {
        let column = &mut self.columns[position];
        column.omitted.append(value.is_none_or(|value| matches!(value, Value::Null) && !column.is_nullable));
        let pushed = match value {
            Some(value) if self.keeps_bytes => column.values.push(&restored(value, column.is_composite)),
            _ => column.values.push(value.unwrap_or(&Value::Null)),
        };
        pushed.map_err(|error| error.at(format_args!("column {}", self.schema.field(position).name())))
    }

    pub fn push_computed(&mut self, position: usize, value: ArrayRef) {
        let column = &mut self.columns[position];
        column.omitted.append(false);
        column.values.push_default();
        column.computed.push((self.rows, value));
    }

    /// Whether the row that is being read has a value for this column yet.
    pub fn has(&self, position: usize) -> bool {
        self.columns[position].omitted.len() > self.rows
    }

    /// The columns without a value take their default.
    pub fn end_row(&mut self, text_bytes: usize) -> Result<()> {
        for position in 0..self.columns.len() {
            if !self.has(position) {
                self.push(position, None)?;
            }
        }
        self.rows += 1;
        self.text_bytes += text_bytes;
        if self.rows >= self.block_rows || self.text_bytes >= MAX_BLOCK_TEXT_BYTES {
            self.flush()
        } else {
            Ok(())
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        let (rows, mut arrays, mut omitted) = (std::mem::take(&mut self.rows), vec![], vec![]);
        for (position, column) in self.columns.iter_mut().enumerate() {
            let mut array = column.values.finish()?;
            if !column.computed.is_empty() {
                let mut order: Vec<_> = (0..rows).map(|row| (0, row)).collect();
                column.computed.iter().zip(1..).for_each(|((row, _), source)| order[*row] = (source, 0));
                let sources: Vec<_> =
                    [&array].into_iter().chain(column.computed.iter().map(|(_, value)| value)).collect();
                array = interleave(&sources.into_iter().map(AsRef::as_ref).collect::<Vec<_>>(), &order)?;
                column.computed.clear();
            }
            arrays.push(array);
            omitted.extend(
                Some(column.omitted.finish())
                    .filter(|mask| mask.count_set_bits() > 0)
                    .map(|mask| (position, mask.into())),
            );
        }
        self.text_bytes = 0;
        let block = Block {
            rows: batch_of(&self.schema, arrays, rows)?,
            omitted: omitted.into_iter().collect(),
            is_complete: false,
        };
        if rows == 0 { Ok(()) } else { (self.emit)(block) }
    }
}
