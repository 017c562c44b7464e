//! Builds a column from untyped values. It refuses what the type cannot hold.

use std::net::IpAddr;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryViewArray, FixedSizeBinaryArray, Float32Array, Float64Array, ListArray, MapArray,
    NullBufferBuilder, StringViewBuilder, StructArray, new_null_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::arrow::tuple_fields;
use super::integers::AnyInt;
use super::time::{Written, Zone};
use super::{ColumnType, Kind, Value, integers};
use crate::error::{Error, Result, bail, error};

/// After an error it is unfit for further use, unless its type has no children.
pub(crate) struct ColumnBuilder {
    of: ColumnType,
    nulls: NullBufferBuilder,
    // Each type uses one of these.
    integers: Vec<AnyInt>,
    floats: Vec<f64>,
    text: StringViewBuilder,
    bytes: Vec<u8>,
    lengths: Vec<usize>,
    children: Vec<ColumnBuilder>,
}

/// An aggregate state is spelled in hexadecimal, since text must be UTF-8.
fn unhex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}

impl ColumnBuilder {
    pub fn new(of: &ColumnType) -> Self {
        Self {
            of: of.clone(),
            nulls: NullBufferBuilder::new(0),
            integers: vec![],
            floats: vec![],
            text: StringViewBuilder::with_capacity(0),
            bytes: vec![],
            lengths: vec![],
            children: of.children().into_iter().map(Self::new).collect(),
        }
    }

    /// NULL if the type has it, and otherwise zero or empty.
    pub fn push_default(&mut self) {
        const FIRST_DAY_OF_1900: AnyInt = -25_567;
        self.nulls.append(!self.of.nullable);
        match &self.of.kind {
            Kind::Float32 | Kind::Float64 => self.floats.push(0.0),
            Kind::String | Kind::State(_) | Kind::Arrow(_) => {
                self.text.append_option((!self.of.nullable).then_some(""))
            }
            Kind::FixedString(width) => self.bytes.resize(self.bytes.len() + *width as usize, 0),
            Kind::Uuid | Kind::Ipv6 => self.bytes.extend([0; 16]),
            Kind::Array(_) | Kind::Map(_) => self.lengths.push(0),
            Kind::Tuple(_) => self.children.iter_mut().for_each(Self::push_default),
            Kind::Enum(names) => self.integers.push(names.names[0].0.into()),
            Kind::Date32 => self.integers.push(FIRST_DAY_OF_1900),
            _ => self.integers.push(0),
        }
    }

    /// NULL gives the default of a type that has no NULL.
    pub fn push(&mut self, value: &Value) -> Result<()> {
        match (value, &self.of.kind) {
            (Value::Null, _) => {
                self.push_default();
                return Ok(());
            }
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
            _ => return Err(self.unreadable(value)),
        }
        self.nulls.append_non_null();
        Ok(())
    }

    fn unreadable(&self, value: &Value) -> Error {
        error!(Invalid, "cannot read {value} as {}", self.of.kind)
    }

    fn push_scalar(&mut self, value: &Value, text: &str) -> Result<()> {
        match &self.of.kind {
            Kind::State(_) if unhex(text).is_none() => return Err(self.unreadable(value)),
            Kind::String | Kind::State(_) | Kind::Arrow(_) => self.text.try_append_value(text)?,
            kind @ (Kind::Float32 | Kind::Float64) => {
                let text = text.trim_ascii();
                let float =
                    if *kind == Kind::Float32 { text.parse::<f32>().map(f64::from) } else { text.parse() };
                let float = float.map_err(|_| self.unreadable(value))?;
                if float.is_infinite() && text.ends_with(|c: char| c.is_ascii_digit()) {
                    bail!(Invalid, "{value} is out of range for {kind}");
                }
                self.floats.push(float);
            }
            Kind::FixedString(width) => {
                let Some(padding) = (*width as usize).checked_sub(text.len()) else {
                    bail!(Invalid, "{value} is too long for {}", self.of.kind);
                };
                self.bytes.extend(text.bytes().chain(std::iter::repeat_n(0, padding)));
            }
            Kind::Ipv6 => {
                self.bytes.extend(match text.trim_ascii().parse().map_err(|_| self.unreadable(value))? {
                    IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                    IpAddr::V6(address) => address.octets(),
                })
            }
            Kind::Uuid => {
                let uuid = uuid::Uuid::try_parse(text.trim_ascii()).map_err(|_| self.unreadable(value))?;
                self.bytes.extend(uuid.as_bytes());
            }
            kind => {
                let integer = kind.read_integer(text, matches!(value, Value::Text(_)));
                let (integer, range) = integer.zip(kind.range()).ok_or_else(|| self.unreadable(value))?;
                if !range.contains(&integer) {
                    bail!(Invalid, "{value} is out of range for {kind}");
                }
                self.integers.push(integer);
            }
        }
        Ok(())
    }

    /// Gives the values so far, and starts again.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let (rows, nulls, data_type) = (self.nulls.len(), self.nulls.finish(), self.of.data_type());
        let floats = std::mem::take(&mut self.floats);
        Ok(match (&self.of.kind, &data_type) {
            (Kind::Nothing, _) => new_null_array(&data_type, rows),
            (Kind::Arrow(_), _) if nulls.as_ref().map_or(0, NullBuffer::null_count) == rows => {
                self.text.finish();
                new_null_array(&data_type, rows)
            }
            (Kind::State(_), _) => {
                Arc::new(self.text.finish().iter().map(|text| unhex(text?)).collect::<BinaryViewArray>())
            }
            (Kind::Float32, _) => {
                Arc::new(Float32Array::new(floats.iter().map(|&f| f as f32).collect(), nulls))
            }
            (Kind::Float64, _) => Arc::new(Float64Array::new(floats.into(), nulls)),
            (Kind::String | Kind::Arrow(_), _) => {
                let options = CastOptions { safe: false, ..CastOptions::default() };
                cast_with_options(&self.text.finish(), &data_type, &options)?
            }
            (_, DataType::FixedSizeBinary(width)) => Arc::new(FixedSizeBinaryArray::try_new(
                *width,
                std::mem::take(&mut self.bytes).into(),
                nulls,
            )?),
            (kind, _) if kind.is_composite() => {
                let children = self.children.iter_mut().map(Self::finish).collect::<Result<_>>()?;
                kind.assemble(children, OffsetBuffer::from_lengths(self.lengths.drain(..)), rows, nulls)?
            }
            _ => integers::make(&data_type, &std::mem::take(&mut self.integers), nulls)?,
        })
    }
}

impl Kind {
    /// An Array, Tuple or Map from its children. A Tuple has no use for `offsets`.
    pub fn assemble(
        &self,
        mut children: Vec<ArrayRef>,
        offsets: OffsetBuffer<i32>,
        rows: usize,
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef> {
        Ok(match (self, &self.data_type()) {
            (Self::Tuple(elements), _) => {
                Arc::new(StructArray::try_new_with_length(tuple_fields(elements), children, nulls, rows)?)
            }
            (_, DataType::List(item)) => {
                Arc::new(ListArray::try_new(Arc::clone(item), offsets, children.remove(0), nulls)?)
            }
            (_, DataType::Map(entries, _)) if let DataType::Struct(fields) = entries.data_type() => {
                let pairs = StructArray::try_new(fields.clone(), children, None)?;
                Arc::new(MapArray::try_new(Arc::clone(entries), offsets, pairs, nulls, false)?)
            }
            _ => bail!(Invalid, "{self} is not an Array, Tuple or Map"),
        })
    }

    /// The type that holds `text` whole, to compare it with a value of this one.
    pub fn wide_enough_for(&self, text: &str) -> Self {
        let has_fraction = Written::parse(text).is_some_and(|written| written.nanoseconds != 0);
        match self {
            Self::Date | Self::Date32
                if Written::parse(text).is_some_and(|written| written.seconds.is_some()) =>
            {
                Self::DateTime64(0, Zone::UNSTATED)
            }
            Self::Date => Self::Date32,
            Self::DateTime(zone) => Self::DateTime64(if has_fraction { 6 } else { 0 }, zone.clone()),
            Self::Decimal { scale, .. } => {
                let written = text.split_once('.').map_or(0, |(_, fraction)| fraction.len().min(19) as u8);
                Self::Decimal { precision: 38, scale: written.max(*scale) }
            }
            other => other.clone(),
        }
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
