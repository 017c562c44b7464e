//! Builds a column from untyped values. It refuses what the type cannot hold.

use datafusion::arrow::array::{ArrayRef, NullBufferBuilder};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::common::ScalarValue;

use super::column_type::{ColumnType, Kind};
use super::convert::not_text;
use super::json;
use super::mixed::{self, Branch};
use super::scalar::{Buffers, Given, Scalar, with_scalar};
use super::value::Value;
use crate::error::{Result, bail};

/// After an error it is unfit for further use, unless its type has no children.
pub(crate) struct ColumnBuilder {
    of: ColumnType,
    nulls: NullBufferBuilder,
    /// A scalar's values.
    buffers: Buffers,
    /// Of each Array or Map.
    lengths: Vec<usize>,
    children: Vec<ColumnBuilder>,
    /// Of a Dynamic or a Variant: the rows of each type so far, and their values.
    branches: Vec<(Vec<usize>, ColumnBuilder)>,
}

impl ColumnBuilder {
    pub fn new(of: &ColumnType) -> Self {
        Self {
            of: of.clone(),
            nulls: NullBufferBuilder::new(0),
            buffers: Buffers::new(of.kind.range(), of.nullable),
            lengths: vec![],
            branches: vec![],
            children: of.children().into_iter().map(Self::new).collect(),
        }
    }

    /// NULL if the type has it, and otherwise zero or empty.
    pub fn push_default(&mut self) {
        if !self.of.nullable
            && matches!(self.of.kind, Kind::Json(_))
            && self.push(&Value::Map(vec![])).is_ok()
        {
            return;
        }
        self.nulls.append(!self.of.nullable);
        with_scalar!(&self.of.kind, scalar => scalar.push_default(&mut self.buffers), self.push_empty())
    }

    /// The default of an Array, Tuple or Map.
    fn push_empty(&mut self) {
        match self.of.kind {
            Kind::Tuple(_) => self.children.iter_mut().for_each(Self::push_default),
            _ => self.lengths.push(0),
        }
    }

    /// NULL gives the default of a type that has no NULL.
    pub fn push(&mut self, value: &Value) -> Result<()> {
        match (value, &self.of.kind) {
            (Value::Null, _) => {
                self.push_default();
                return Ok(());
            }
            (_, Kind::Dynamic(_)) => return self.push_as(value, &value.inferred(false)),
            (_, Kind::Variant(types)) => {
                return self
                    .push_as(value, &value.member_of(types).ok_or_else(|| value.unreadable_as(&self.of))?);
            }
            (Value::Map(_) | Value::Text(_), Kind::Json(of)) => {
                let mut stored = vec![];
                of.store(
                    if let Value::Text(text) = value { json::parse(text)? } else { value.clone() },
                    &mut stored,
                )?;
                self.push_scalar(value, &String::from_utf8_lossy(&stored))?
            }
            (Value::Bare(_), Kind::Json(_)) => return Err(value.unreadable_as(&self.of)),
            (Value::Bytes(_), Kind::String) => return Err(not_text()),
            (Value::Bytes(_), kind) if kind.is_text() => self.push_scalar(value, "")?,
            (Value::Text(text), kind) if kind.is_composite() => return self.push(&Value::parse(text)?),
            (Value::Text(text), _) => self.push_scalar(value, text)?,
            (Value::Bare(text), _) => self.push_scalar(value, text)?,
            (Value::Array(items), Kind::Array(_)) => {
                items.iter().try_for_each(|item| self.children[0].push(item))?;
                self.lengths.push(items.len());
            }
            (Value::Array(items) | Value::Tuple(items), Kind::Tuple(elements))
                if items.len() == elements.len() =>
            {
                self.children.iter_mut().zip(items).try_for_each(|(child, item)| child.push(item))?;
            }
            (Value::Map(entries), Kind::Tuple(elements)) => {
                let keys: Vec<_> =
                    elements.iter().map(|e| e.name.as_deref().map(|n| Value::Text(n.into()))).collect();
                if let Some((key, _)) =
                    entries.iter().find(|(key, _)| !keys.iter().flatten().any(|k| k == key))
                {
                    bail!(Invalid, "{} has no element {key}", self.of);
                }
                for (child, key) in self.children.iter_mut().zip(keys) {
                    let found = entries.iter().find(|(found, _)| Some(found) == key.as_ref());
                    child.push(found.map_or(&Value::Null, |(_, value)| value))?;
                }
            }
            (Value::Map(entries), Kind::Map(_)) => {
                for (key, value) in entries {
                    self.children[0].push(key)?;
                    self.children[1].push(value)?;
                }
                self.lengths.push(entries.len());
            }
            (Value::Tuple(items), _) if items.len() == 1 => return self.push(&items[0]),
            (_, kind) => return Err(value.unreadable_as(kind)),
        }
        self.nulls.append_non_null();
        Ok(())
    }

    /// Gives a Dynamic or a Variant a value of the type `of`.
    pub fn push_as(&mut self, value: &Value, of: &ColumnType) -> Result<()> {
        if *value != Value::Null {
            let at = self.branches.iter().position(|(_, branch)| branch.of == *of).unwrap_or_else(|| {
                self.branches.push((vec![], Self::new(of)));
                self.branches.len() - 1
            });
            self.branches[at].1.push(value)?;
            self.branches[at].0.push(self.nulls.len());
        }
        self.nulls.append_non_null();
        Ok(())
    }

    fn push_scalar(&mut self, value: &Value, text: &str) -> Result<()> {
        let given = Given { text, value, kind: &self.of.kind };
        with_scalar!(given.kind, scalar => scalar.push(given, &mut self.buffers), Err(given.unreadable()))
    }

    /// Gives the values so far, and starts again.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let (kind, rows, nulls) = (&self.of.kind, self.nulls.len(), self.nulls.finish());
        if kind.is_mixed() {
            let branch = |(own, mut values): (Vec<usize>, Self)| {
                Ok(Branch { values: values.finish()?, rows: mixed::marked(&own, rows), of: values.of })
            };
            return mixed::join(self.branches.drain(..).map(branch).collect::<Result<_>>()?, kind, rows);
        }
        with_scalar!(kind, scalar => scalar.finish(&mut self.buffers, rows, nulls), {
            let children = self.children.iter_mut().map(Self::finish).collect::<Result<_>>()?;
            kind.assemble(children, OffsetBuffer::from_lengths(self.lengths.drain(..)), rows, nulls)
        })
    }
}

impl Kind {
    /// The type that holds `text` whole, to compare it with a value of this one.
    pub fn wide_enough_for(&self, text: &str) -> Self {
        with_scalar!(self, scalar => scalar.wide_enough_for(text), None).unwrap_or_else(|| self.clone())
    }
}

impl ColumnType {
    pub fn default_value(&self) -> Result<ScalarValue> {
        match &self.kind {
            kind if self.nullable => Ok(ScalarValue::try_new_null(&kind.data_type())?),
            Kind::Arrow(data_type) => Ok(ScalarValue::new_default(data_type)?),
            _ => self.value_of(&Value::Null),
        }
    }

    pub fn value_of(&self, value: &Value) -> Result<ScalarValue> {
        let mut builder = ColumnBuilder::new(self);
        builder.push(value)?;
        Ok(ScalarValue::try_from_array(&builder.finish()?, 0)?)
    }
}
