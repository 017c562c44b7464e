//! Where each column of a scan comes from: a part's files, or its place in the table.

use datafusion::arrow::datatypes::{DataType, FieldRef};

use crate::engine::merge_tree::part::{POSITION, ReadColumn, Virtual};
use crate::error::{Result, error};
use crate::schema::TableSchema;
use crate::types::{dictionary_capacity, plain_type};

/// A virtual column is stored in some parts and computed in the rest.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub field: FieldRef,
    pub stored: Option<ReadColumn>,
    pub computed: Option<Virtual>,
}

impl Source {
    /// A stored or virtual column, in its declared type.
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
        let (_, column) = found.ok_or_else(|| error!(Invalid, "there is no column {name}"))?;
        let stored = column.stored().map(|stored| ReadColumn::new(&stored, DataType::UInt64));
        Ok(Self { field: column.field(schema).with_name(name).into(), stored, computed: Some(column) })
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
