//! Subcolumns: the parts of a column that have names, such as `tags.size0` or a path of a JSON.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use datafusion::arrow::compute::kernels::length::length;
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Field};

use super::arrays::{disassemble, has_runs, item_of};
use super::capacity::dictionary_capacity;
use super::cast::cast;
use super::column_type::{ColumnType, Kind};
use super::{json, mixed};
use crate::error::Result;

/// One step into a value.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Accessor {
    /// Of a tuple, by its position.
    Element(usize),
    Keys,
    Size,
    Null,
    Path(String),
    /// The JSON at a path.
    Object(String),
    /// The values of a Dynamic or a Variant that have this type.
    Type(ColumnType),
}

impl Accessor {
    /// The field of a struct that holds all that it gives of a value of the type `whole`.
    pub fn position(&self, whole: &ColumnType) -> Option<usize> {
        match self {
            Self::Element(position) => Some(*position),
            Self::Type(of) => whole.kind.field_of(of),
            _ => None,
        }
    }

    /// What it gives of the values of `whole`, named after that. `None` if they have no such part.
    fn field(&self, whole: &Field) -> Option<Field> {
        let of = ColumnType::of(whole);
        let named = |own: &str, kind: ColumnType| kind.field(format!("{}.{own}", whole.name()));
        let strict = |own: &str, kind: Kind| named(own, kind.nullable_if(whole.is_nullable()));
        Some(match (self, &of.kind, whole.data_type()) {
            (Self::Null, _, _) if whole.is_nullable() => named("null", Kind::Bool.into()),
            (Self::Path(path), Kind::Json(json), _) => named(path, json.path_type(path, of.nullable)),
            (Self::Object(path), Kind::Json(json), _) => {
                strict(&format!("^{path}"), Kind::Json(Arc::new(json.inside(path))))
            }
            (Self::Type(only), kind, _) if kind.is_mixed() => named(&format!(":{only}"), only.as_element()),
            (Self::Keys, Kind::Map(entry), _) => strict("keys", Kind::array(entry[0].clone())),
            (Self::Size, _, other) if matches!(other, DataType::Map(..)) || item_of(other).is_some() => {
                strict("size0", Kind::UINT64)
            }
            (Self::Element(position), Kind::Tuple(elements), DataType::Struct(fields)) => {
                let (field, of) = (fields.get(*position)?, elements.get(*position)?.of.or_null(of.nullable));
                if *field.data_type() == of.data_type() {
                    named(field.name(), of)
                } else {
                    Field::new(
                        format!("{}.{}", whole.name(), field.name()),
                        field.data_type().clone(),
                        of.nullable,
                    )
                }
            }
            _ => return None,
        })
    }

    /// The one whose name `text` begins with, and what follows that.
    fn first_in<'a>(text: &'a str, whole: &Field) -> Option<(Self, &'a str)> {
        let after =
            |name: &str| text.strip_prefix(name).filter(|rest| rest.is_empty() || rest.starts_with('.'));
        Some(match (ColumnType::of(whole).kind, whole.data_type()) {
            (Kind::Json(_), _) if let Some(path) = text.strip_prefix('^') => (Self::Object(path.into()), ""),
            (Kind::Json(_), _) => {
                let (path, rest) = text.split_at(text.find(".:").unwrap_or(text.len()));
                (Self::Path(path.into()), rest)
            }
            (kind, _)
                if kind.is_mixed()
                    && let Some(name) = text.strip_prefix(':') =>
            {
                (Self::Type(name.parse().ok()?), "")
            }
            (Kind::Tuple(_), DataType::Struct(fields))
                if let Some(found) = fields
                    .iter()
                    .enumerate()
                    .find_map(|(at, field)| Some((Self::Element(at), after(field.name())?))) =>
            {
                found
            }
            _ => [("keys", Self::Keys), ("size0", Self::Size), ("null", Self::Null)]
                .into_iter()
                .find_map(|(name, accessor)| Some((accessor, after(name)?)))?,
        })
    }

    /// `values` have the type `whole`.
    pub fn apply(&self, values: &ArrayRef, whole: &ColumnType) -> Result<ArrayRef> {
        let (nulls, texts) = (values.nulls().cloned(), || cast(values, &DataType::Utf8View));
        Ok(match (self, &whole.kind) {
            (Self::Element(position), _) if nulls.is_none() => {
                Arc::clone(values.as_struct().column(*position))
            }
            (Self::Element(position), _) => nullif(values.as_struct().column(*position), &is_null(values)?)?,
            (Self::Null, _) => Arc::new(is_null(values)?),
            (Self::Size, _) if matches!(values.data_type(), DataType::List(_) | DataType::Map(..)) => {
                Arc::new(UInt64Array::new(
                    disassemble(values).1.lengths().map(|size| size as u64).collect(),
                    nulls,
                ))
            }
            (Self::Size, _) => cast(&length(values)?, &DataType::UInt64)?,
            (Self::Keys, _) => {
                let ((sides, offsets), key) = (disassemble(values), whole.children()[0]);
                Kind::array(key.clone()).assemble(
                    vec![cast(&sides[0], &key.data_type())?],
                    offsets,
                    values.len(),
                    nulls,
                )?
            }
            (Self::Path(path), Kind::Json(json)) => {
                json::path(texts()?.as_string_view(), path, &json.path_type(path, whole.nullable))?
            }
            (Self::Path(path) | Self::Object(path), _) => json::subobject(texts()?.as_string_view(), path),
            (Self::Type(only), kind) => mixed::element(values, kind, only)?,
        })
    }
}

/// A column, or what some accessors give of it in turn.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Subcolumn {
    accessors: Vec<Accessor>,
    /// The column, and what each accessor gives.
    fields: Vec<Field>,
}

impl Subcolumn {
    pub fn whole(column: Field) -> Self {
        Self { accessors: vec![], fields: vec![column] }
    }

    /// The one of `column` that is called `name`.
    pub fn named(name: &str, column: &Field) -> Option<Self> {
        let (mut found, mut rest) = (Self::whole(column.clone()), name.strip_prefix(column.name())?);
        while !rest.is_empty() {
            let accessor;
            (accessor, rest) = Accessor::first_in(rest.strip_prefix('.')?, found.field())?;
            found = found.with(accessor)?;
        }
        (found.field().name() == name).then_some(found)
    }

    fn with(mut self, accessor: Accessor) -> Option<Self> {
        self.fields.push(accessor.field(self.field())?);
        self.accessors.push(accessor);
        Some(self)
    }

    /// `None` also if its name would mean something else, or if a block of it might not fit one array.
    pub fn then(self, accessor: Accessor) -> Option<Self> {
        let column = self.fields[0].data_type();
        let fits = dictionary_capacity(column).is_none() && !has_runs(column);
        self.with(accessor)
            .filter(|new| fits && Self::named(new.field().name(), &new.fields[0]).as_ref() == Some(new))
    }

    pub fn accessors(&self) -> &[Accessor] {
        &self.accessors
    }

    /// Of what the first `count` accessors give.
    pub fn field_after(&self, count: usize) -> &Field {
        &self.fields[count]
    }

    pub fn field(&self) -> &Field {
        self.field_after(self.accessors.len())
    }

    /// Its values, from what the first `count` accessors have given.
    pub fn finish(&self, count: usize, values: &ArrayRef) -> Result<ArrayRef> {
        let values = cast(values, self.fields[count].data_type())?;
        match self.accessors.get(count) {
            Some(next) => self.finish(count + 1, &next.apply(&values, &ColumnType::of(&self.fields[count]))?),
            None => Ok(values),
        }
    }
}
