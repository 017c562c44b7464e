//! Rows on their way into a table, and how the columns that they leave out are filled.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, new_null_array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::is_null;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::Expr;
use futures::stream::BoxStream;

use super::{Column, Columns};
use crate::error::{Result, bail};
use crate::functions::UsesColumns;
use crate::functions::evaluate;
use crate::storage::Millis;
use crate::types::{
    ColumnType, Kind, Overflow, admitted, batch_of, cast, convert, has_fixed_list, plain_type,
};

/// Some of a table's columns, by name.
#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub rows: RecordBatch,
    /// By the position of a column in `rows`: the values that were left out, and hold the type's default.
    pub omitted: BTreeMap<usize, BooleanArray>,
    /// Whether it is what [`Columns::complete`] gives.
    pub is_complete: bool,
}

pub(crate) type Blocks = BoxStream<'static, Result<Block>>;

impl From<RecordBatch> for Block {
    fn from(rows: RecordBatch) -> Self {
        Self { rows, omitted: BTreeMap::new(), is_complete: false }
    }
}

impl Block {
    pub fn complete(rows: RecordBatch) -> Self {
        Self { is_complete: true, ..rows.into() }
    }

    /// `columns` has, for each of the batch's, its type and the name and type that it is to have. A NULL
    /// that does not fit counts as left out.
    pub fn converted<'a>(
        batch: &RecordBatch,
        columns: impl Iterator<Item = (&'a ColumnType, &'a (String, ColumnType))>,
        overflow: Overflow,
    ) -> Result<Self> {
        let (mut fields, mut arrays, mut omitted) = (vec![], vec![], BTreeMap::new());
        for (values, (from, (name, to))) in batch.columns().iter().zip(columns) {
            if !to.nullable && values.logical_null_count() > 0 {
                omitted.insert(arrays.len(), is_null(values)?);
            }
            let nullable = to.or_null(true);
            let converted = convert(values, from, &nullable, overflow)
                .and_then(|values| convert(&values, &nullable, to, Overflow::Refuse));
            arrays.push(converted.map_err(|error| error.at(format_args!("column {name}")))?);
            fields.push(to.field(name));
        }
        Ok(Self {
            rows: batch_of(&Arc::new(Schema::new(fields)), arrays, batch.num_rows())?,
            omitted,
            is_complete: false,
        })
    }
}

impl Columns {
    /// The stored columns, as they are sorted and merged.
    pub fn plain_schema(&self) -> SchemaRef {
        let plain = |field: Field| field.clone().with_data_type(plain_type(field.data_type()));
        let stored = self.iter().filter(|column| column.is_stored());
        Arc::new(Schema::new(stored.map(|column| plain(column.field())).collect::<Vec<_>>()))
    }

    /// The columns that an insert names, or else the ordinary ones.
    pub fn to_insert<'a>(&self, names: Option<impl IntoIterator<Item = &'a String>>) -> Result<Vec<&Column>> {
        let Some(names) = names else {
            return Ok(self.iter().filter(|column| column.is_ordinary()).collect());
        };
        let mut columns: Vec<&Column> = vec![];
        for name in names {
            let column = self.find(name)?;
            if let (Some(kind), false) = (column.default_kind, column.is_insertable()) {
                bail!(Invalid, "column {name} is {}, so it cannot be inserted", kind.keyword());
            }
            if columns.iter().any(|earlier| earlier.id == column.id) {
                bail!(Invalid, "column {name} is inserted twice");
            }
            columns.push(column);
        }
        Ok(columns)
    }

    /// Checks `block`, converts it and fills it out to `plain`, which is [`Self::plain_schema`].
    pub fn complete(&self, block: &Block, plain: &SchemaRef, now: Millis) -> Result<RecordBatch> {
        if block.is_complete {
            return Ok(block.rows.clone());
        }
        self.to_insert(Some(block.rows.schema_ref().fields().iter().map(|field| field.name())))?;
        let mut done = Completed { rows: block.rows.num_rows(), columns: BTreeMap::new() };
        for position in self.in_dependency_order()? {
            let column = &self[position];
            if column.is_stored() || column.is_insertable() {
                let values = self.values(column, block, &done, now);
                let values = values.map_err(|error| error.at(format_args!("column {}", column.name)))?;
                done.columns.insert(&column.name, values);
            }
        }
        let stored = plain.fields().iter().map(|field| Arc::clone(&done.columns[field.name().as_str()]));
        let rows = RecordBatch::try_new(Arc::clone(plain), stored.collect())?;
        check_nested(&rows)?;
        Ok(rows)
    }

    fn values(&self, column: &Column, block: &Block, done: &Completed, now: Millis) -> Result<ArrayRef> {
        let (of, plain) = (column.of(), plain_type(column.field().data_type()));
        let default = || match self.default_of(column, now)? {
            Some(default) => cast(&done.evaluate(&default.expr)?, &plain),
            None if of.nullable => Ok(new_null_array(&plain, done.rows)),
            None => cast(&column.type_default()?.to_array_of_size(done.rows)?, &plain),
        };
        let Some((position, field)) = block.rows.schema_ref().column_with_name(&column.name) else {
            if column.is_required() {
                bail!(Invalid, "it is not nullable and has no default, so an insert must give it");
            }
            return if column.default.is_none()
                && let Some(sizes) = nested_sizes(column, block)
            {
                let items = of.children()[0].default_value()?.to_array_of_size(sizes.lengths().sum())?;
                cast(&of.kind.assemble(vec![items], sizes, done.rows, None)?, &plain)
            } else {
                default()
            };
        };
        let mut values = Arc::clone(block.rows.column(position));
        let given = ColumnType::of(field);
        if plain_type(field.data_type()) != plain
            || matches!((&given.kind, &of.kind), (Kind::Enum(_), Kind::Enum(_)))
            || (given.kind != of.kind && given.contains(&|of| of.kind.is_wide()))
        {
            values = convert(&values, &given, &of.or_null(true), Overflow::Refuse)?;
        }
        // What stands in for a value that was left out is an empty list, which a fixed size refuses.
        if let Some(omitted) = block.omitted.get(&position).filter(|_| has_fixed_list(&plain)) {
            values = zip(omitted, &column.type_default()?.to_scalar()?, &cast(&values, &of.data_type())?)?;
        }
        values = cast(&values, &plain)?;
        if !of.nullable && values.logical_null_count() > 0 {
            if column.default.is_none() {
                bail!(Invalid, "it is not nullable and has no default, but a row has NULL");
            }
            values = zip(&is_null(&values)?, &default()?, &values)?;
        }
        if let (Some(omitted), Some(_)) = (block.omitted.get(&position), &column.default) {
            values = zip(omitted, &default()?, &values)?;
        }
        admitted(&values, &of)
    }
}

struct Completed<'a> {
    rows: usize,
    columns: BTreeMap<&'a str, ArrayRef>,
}

impl Completed<'_> {
    fn evaluate(&self, expr: &Expr) -> Result<ArrayRef> {
        let mut inputs = (vec![], vec![]);
        for name in expr.columns().into_iter().map(|column| column.name.as_str()) {
            let Some(values) = self.columns.get(name) else {
                bail!(Invalid, "its expression depends on {name}")
            };
            inputs.0.push(Field::new(name, values.data_type().clone(), true));
            inputs.1.push(Arc::clone(values));
        }
        let rows = batch_of(&Arc::new(Schema::new(inputs.0)), inputs.1, self.rows)?;
        evaluate(expr, &rows)
    }
}

/// The lengths that a field of a Nested must have, if the block gives another of its fields.
fn nested_sizes(column: &Column, block: &Block) -> Option<OffsetBuffer<i32>> {
    let nested = nested_in(&column.field())?.to_owned();
    let given =
        block.rows.schema_ref().fields().iter().position(|field| nested_in(field) == Some(&nested))?;
    Some(OffsetBuffer::from_lengths(block.rows.column(given).as_list_opt::<i32>()?.offsets().lengths()))
}

/// The Nested that `field` belongs to.
fn nested_in(field: &Field) -> Option<&str> {
    let is_array = matches!(field.data_type(), DataType::List(_));
    field.name().split_once('.').filter(|_| is_array).map(|(nested, _)| nested)
}

pub(crate) fn check_nested(rows: &RecordBatch) -> Result<()> {
    let mut first_fields = BTreeMap::new();
    for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let Some(nested) = nested_in(field) else { continue };
        let sizes = values.as_list::<i32>().offsets();
        let (first, expected) = *first_fields.entry(nested).or_insert((field.name(), sizes));
        if !sizes.lengths().eq(expected.lengths()) {
            bail!(
                Invalid,
                "{first} and {} belong to one Nested, so a row's arrays must be equally long",
                field.name()
            );
        }
    }
    Ok(())
}
