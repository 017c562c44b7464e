//! Where each column of a scan comes from: a part's files, or its place in the table.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};

use crate::engine::merge_tree::part::{POSITION, ReadColumn, Virtual};
use crate::error::{Result, error};
use crate::functions::{SubcolumnUse, subcolumns_in};
use crate::schema::{ColumnId, TableSchema};
use crate::types::{Subcolumn, dictionary_capacity, plain_type};
use datafusion::common::Column;
use datafusion::logical_expr::Expr;

/// A virtual column is stored in some parts and computed in the rest.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub field: FieldRef,
    pub stored: Option<ReadColumn>,
    pub computed: Option<Virtual>,
}

impl Source {
    /// A stored or virtual column, or a subcolumn, in its declared type.
    pub fn named(name: &str, schema: &TableSchema) -> Result<Self> {
        if let Some(column) = schema.columns().iter().find(|column| column.name == name) {
            let field = column.field();
            // A block can have more values than a narrow dictionary has keys.
            let is_narrow = dictionary_capacity(field.data_type()).is_some();
            let cached = if is_narrow { plain_type(field.data_type()) } else { field.data_type().clone() };
            return Ok(Self {
                stored: Some(ReadColumn::new(column, cached)),
                field: field.into(),
                computed: None,
            });
        }
        let found =
            Virtual::of(schema).chain([(POSITION, Virtual::PartOffset)]).find(|(known, _)| *known == name);
        let Some((_, column)) = found else {
            return Self::of_subcolumn(name, schema)
                .ok_or_else(|| error!(Invalid, "there is no column {name}"));
        };
        let stored = column.stored().map(|stored| ReadColumn::new(&stored, DataType::UInt64));
        Ok(Self { field: column.field(schema).with_name(name).into(), stored, computed: Some(column) })
    }

    fn of_subcolumn(name: &str, schema: &TableSchema) -> Option<Self> {
        let mut columns = schema.columns().iter().filter(|column| name.starts_with(&column.name));
        let (column, subcolumn) =
            columns.find_map(|column| Some((column, Subcolumn::named(name, &column.field())?)))?;
        let field = Arc::new(subcolumn.field().clone());
        Some(Self { field, stored: Some(ReadColumn::of_subcolumn(column, subcolumn)), computed: None })
    }

    /// The id of its column, if it is all of a stored one.
    pub fn whole(&self) -> Option<ColumnId> {
        self.stored.as_ref()?.whole()
    }

    /// In the type in which it is merged. Unless the read `is_cached`, it is also decoded to that.
    pub fn plain(name: &str, schema: &TableSchema, is_cached: bool) -> Result<Self> {
        let mut source = Self::named(name, schema)?;
        let data_type = plain_type(source.field.data_type());
        if let (Ok(column), false) = (schema.columns().find(name), is_cached) {
            source.stored = Some(ReadColumn::new(column, data_type.clone()));
        }
        Ok(Self { field: source.field.as_ref().clone().with_data_type(data_type).into(), ..source })
    }
}

/// Those in `exprs` that a scan can be asked for by name. See [`subcolumns_in`].
pub(crate) fn readable_subcolumns<'a>(
    exprs: &'a [Expr],
    whole: &[&str],
    schema: &TableSchema,
) -> Vec<SubcolumnUse<'a>> {
    let field_of = |used: &Column| Some(schema.columns().find(&used.name).ok()?.field());
    let mut found = subcolumns_in(exprs, |used| whole.contains(&used.name.as_str()), &field_of);
    // A column, or a subcolumn of another, may have the same name.
    found.retain(|used| {
        let named =
            Source::named(used.subcolumn.field().name(), schema).ok().and_then(|source| source.stored);
        named.is_some_and(|named| *named.subcolumn == used.subcolumn)
    });
    found
}
