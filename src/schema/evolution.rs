//! How a table's columns take in those of a newer program, and how a Buffer's follow its destination's.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};

use super::alter::{Alteration, ColumnChange};
use super::column::{Column, ColumnId};
use super::columns::Columns;
use super::declared::Declared;
use super::definition::Definition;
use crate::error::Result;
use crate::types::{ColumnType, is_widening};

/// The least field that holds the values of both, in the form of `stored` as far as that goes.
fn widened(stored: &Field, wanted: &Field, heeds_nulls: bool) -> Option<Field> {
    let inner = |stored: &FieldRef, wanted: &FieldRef| widened(stored, wanted, heeds_nulls).map(Arc::new);
    let with_type = |data_type| stored.clone().with_data_type(data_type);
    let field = match (stored.data_type(), wanted.data_type()) {
        (DataType::Struct(old), DataType::Struct(new)) => {
            let kept = old.iter().map(|old| match new.find(old.name()) {
                Some((_, new)) => inner(old, new),
                None => Some(Arc::clone(old)),
            });
            let added = new.iter().filter(|new| old.find(new.name()).is_none());
            let added = added.map(|new| Some(Arc::new(new.as_ref().clone().with_nullable(true))));
            with_type(DataType::Struct(kept.chain(added).collect::<Option<_>>()?))
        }
        (DataType::List(old), DataType::List(new) | DataType::LargeList(new)) => {
            with_type(DataType::List(inner(old, new)?))
        }
        (DataType::LargeList(old), DataType::List(new) | DataType::LargeList(new)) => {
            with_type(DataType::LargeList(inner(old, new)?))
        }
        _ => match (ColumnType::of(stored).kind, ColumnType::of(wanted).kind) {
            (old, new) if is_widening(&new, &old) => stored.clone(),
            (old, new) if is_widening(&old, &new) => wanted.clone().with_name(stored.name()),
            _ => return None,
        },
    };
    Some(field.with_nullable(stored.is_nullable() || (heeds_nulls && wanted.is_nullable())))
}

/// `field`, nullable only where `values` has a NULL. Arrow's fields are nullable more often than not, and seldom by choice.
fn as_found(field: &Field, values: &ArrayData) -> Field {
    let inner = |(field, values): (&FieldRef, &ArrayData)| Arc::new(as_found(field, values));
    let data_type = match (field.data_type(), values.child_data()) {
        (DataType::Struct(fields), children) => {
            DataType::Struct(fields.iter().zip(children).map(inner).collect())
        }
        (DataType::List(item), [items]) => DataType::List(inner((item, items))),
        (DataType::LargeList(item), [items]) => DataType::LargeList(inner((item, items))),
        (other, _) => other.clone(),
    };
    field.clone().with_data_type(data_type).with_nullable(values.null_count() > 0)
}

impl Column {
    /// The columns that `rows` need.
    pub fn all_of(rows: &RecordBatch, known: &Columns) -> Vec<Self> {
        let column = |(field, values): (&FieldRef, &ArrayRef)| {
            Self::from_arrow(&match known.find(field.name()) {
                Ok(known) => {
                    let found = as_found(field, &values.to_data());
                    // There a NULL stands for the default.
                    let is_nullable = found.is_nullable() && known.default.is_none();
                    Arc::new(found.with_nullable(is_nullable))
                }
                Err(_) => Arc::clone(field),
            })
        };
        rows.schema_ref().fields().iter().zip(rows.columns()).map(column).collect()
    }

    /// A column that SQL declared says nothing of the habits of the Arrow schemas that it is given.
    fn widened(&self, wanted: &Self) -> Option<Field> {
        widened(&self.field(), &wanted.field(), self.is_from_arrow())
    }

    /// Whether it can store every value of `wanted`.
    pub fn holds(&self, wanted: &Self) -> bool {
        self.widened(wanted).is_some_and(|field| field == self.field())
    }

    /// As a Buffer in front of its table has it.
    fn for_buffer(&self, id: ColumnId) -> Self {
        Self { id, default_kind: self.default_kind, default: self.default.clone(), ..self.stored_copy() }
    }

    fn with_field(&self, field: Field) -> Self {
        match self.declared {
            Declared::Arrow(_) => Self { declared: Declared::Arrow(Arc::new(field)), ..self.clone() },
            Declared::ArrowInSql(_) => {
                Self { declared: Declared::ArrowInSql(Arc::new(field)), ..self.clone() }
            }
            Declared::ClickHouse(_) => self.with_type(ColumnType::of(&field)),
        }
    }
}

impl Definition {
    /// The column called `name`, or else the one that was called so before it was renamed.
    pub fn counterpart(&self, name: &str) -> Option<&Column> {
        let renamed = || self.former_names.get(name).and_then(|id| self.column_by_id(*id));
        self.columns.iter().find(|column| column.name == name).or_else(renamed)
    }

    fn former_names_of(&self, column: &Column) -> impl Iterator<Item = &String> {
        self.former_names.iter().filter(|(_, id)| **id == column.id).map(|(name, _)| name)
    }

    pub fn column_by_id(&self, id: ColumnId) -> Option<&Column> {
        self.columns.iter().find(|column| column.id == id)
    }

    /// With those of `wanted` that it lacks, and with wider types where that makes them fit. Nothing is taken away.
    pub fn evolved(&self, wanted: &[Column]) -> Result<Self> {
        let mut new = self.clone();
        for column in wanted {
            let Ok(stored) = self.columns.find(&column.name) else {
                // The rows from before have no value for it, and nor have the programs that are still running.
                let optional = column.with_field(column.field().with_nullable(true));
                let columns = vec![if column.is_required() { optional } else { column.clone() }];
                new = new
                    .altered(&Alteration::AddColumns { columns, position: None, is_lenient: false }, self)?;
                continue;
            };
            let Some(field) = stored.widened(column).filter(|field| *field != stored.field()) else {
                continue;
            };
            let wider = stored.with_field(field);
            let change = ColumnChange::Modify(Box::new(wider.clone()), None);
            new = new.altered(
                &Alteration::Column { name: column.name.clone(), change, is_lenient: false },
                self,
            )?;
            // An ALTER knows only ClickHouse's types.
            let declared = |known: &Column| if known.id == wider.id { wider.clone() } else { known.clone() };
            new.columns = Columns::new(new.columns.iter().map(declared).collect())?;
        }
        Ok(new)
    }

    /// This Buffer's definition with the columns of `destination`, but for those that have expressions of their own.
    pub fn with_columns_of(&self, destination: &Self) -> Result<Self> {
        let column = |theirs: &Column| match self.columns.find(&theirs.name) {
            Ok(own) if own.default_kind.is_some() => own.with_id(theirs.id),
            _ => theirs.for_buffer(theirs.id),
        };
        Ok(Self { columns: Columns::new(destination.columns.iter().map(column).collect())?, ..self.clone() })
    }

    /// This Buffer's definition, made when its destination had the columns of `first`, now that it has those of `latest`.
    pub fn following(&self, first: &Self, latest: &Self) -> Result<Self> {
        let (mut columns, mut renames, mut former_names) = (vec![], vec![], self.former_names.clone());
        let mut inherited = vec![];
        for own in self.columns.iter() {
            let Ok(old) = first.columns.find(&own.name) else {
                columns.push(own.clone());
                continue;
            };
            let Some(new) = latest.column_by_id(old.id) else { continue };
            let is_converted = own.of() == old.of() && new.declared != old.declared;
            let declared = if is_converted { &new.declared } else { &own.declared }.clone();
            let mut column = Column { name: new.name.clone(), declared, ..own.clone() };
            if (own.default_kind, &own.default) == (old.default_kind, &old.default) {
                (column.default_kind, column.default) = (new.default_kind, new.default.clone());
                inherited.push(own.id);
            }
            columns.push(column);
            renames.extend((new.name != own.name).then_some((&own.name, &new.name)));
            former_names.extend(latest.former_names_of(new).map(|name| (name.clone(), own.id)));
        }
        let own_defaults = columns.iter_mut().filter(|column| !inherited.contains(&column.id));
        for default in own_defaults.filter_map(|column| column.default.as_mut()) {
            // In two steps, since columns can swap their names.
            renames.iter().for_each(|(old, new)| default.rename(old, &format!("\0{new}")));
            renames.iter().for_each(|(_, new)| default.rename(&format!("\0{new}"), new));
        }
        // A Buffer that left out some of the columns has chosen its own.
        let is_whole =
            first.columns.iter().all(|old| !old.is_ordinary() || self.columns.find(&old.name).is_ok());
        let is_added = |new: &&Column| is_whole && new.is_ordinary() && first.column_by_id(new.id).is_none();
        for new in latest.columns.iter().filter(is_added) {
            if columns.iter().all(|own| own.name != new.name) {
                let id = self.highest_id() + new.id;
                former_names.extend(latest.former_names_of(new).map(|name| (name.clone(), id)));
                columns.push(new.for_buffer(id));
            }
        }
        Ok(Self { columns: Columns::new(columns)?, former_names, ..self.clone() })
    }
}
