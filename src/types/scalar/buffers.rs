//! The text of a value on its way into a column, and where values wait until the column is made.

use std::mem::take;
use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryViewBuilder, FixedSizeBinaryArray, Float32Array, Float64Array, StringViewBuilder,
    new_null_array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;

use crate::error::{Error, Result, error};
use crate::types::column_type::Kind;
use crate::types::integers::{self, AnyInt};
use crate::types::value::Value;

/// A text to read as a value of `kind`.
#[derive(Clone, Copy)]
pub(crate) struct Given<'a> {
    /// Empty for bytes that are not UTF-8, which only a type of text gets.
    pub text: &'a str,
    /// What the text is from, for errors to show.
    pub value: &'a Value<'a>,
    pub kind: &'a Kind,
}

impl<'a> Given<'a> {
    /// Every field of CSV and TSV counts as quoted.
    pub fn is_quoted(self) -> bool {
        matches!(self.value, Value::Text(_))
    }

    pub fn bytes(self) -> &'a [u8] {
        if let Value::Bytes(bytes) = self.value { bytes } else { self.text.as_bytes() }
    }

    pub fn trimmed(self) -> &'a str {
        self.text.trim_ascii()
    }

    pub fn unreadable(self) -> Error {
        self.value.unreadable_as(self.kind)
    }

    pub fn out_of_range(self) -> Error {
        error!(Invalid, "{} is out of range for {}", self.value, self.kind)
    }
}

/// A type fills the one that [`Self::finish`] takes for its Arrow form.
pub(crate) struct Buffers {
    pub integers: Vec<AnyInt>,
    pub floats: Vec<f64>,
    /// It keeps NULLs of its own.
    pub text: StringViewBuilder,
    /// It does too.
    pub binary: BinaryViewBuilder,
    /// Values of one length, end to end.
    pub bytes: Vec<u8>,
    range: Option<RangeInclusive<AnyInt>>,
    pub is_nullable: bool,
}

impl Buffers {
    pub fn new(range: Option<RangeInclusive<AnyInt>>, is_nullable: bool) -> Self {
        let text = StringViewBuilder::with_capacity(0);
        Self {
            integers: vec![],
            floats: vec![],
            text,
            binary: BinaryViewBuilder::with_capacity(0),
            bytes: vec![],
            range,
            is_nullable,
        }
    }

    /// `read` is `None` if `given` spells no value.
    #[inline]
    pub fn push_integer(&mut self, read: Option<AnyInt>, given: Given) -> Result<()> {
        let integer = read.ok_or_else(|| given.unreadable())?;
        if !self.range.as_ref().is_some_and(|range| range.contains(&integer)) {
            return Err(given.out_of_range());
        }
        self.integers.push(integer);
        Ok(())
    }

    /// NULL if the column has it, and otherwise an empty text.
    pub fn push_default_text(&mut self) {
        self.text.append_option((!self.is_nullable).then_some(""));
    }

    pub fn finish(
        &mut self,
        data_type: &DataType,
        rows: usize,
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef> {
        Ok(match data_type {
            DataType::Null => new_null_array(data_type, rows),
            DataType::Float32 => {
                Arc::new(Float32Array::new(take(&mut self.floats).iter().map(|&f| f as f32).collect(), nulls))
            }
            DataType::Float64 => Arc::new(Float64Array::new(take(&mut self.floats).into(), nulls)),
            DataType::Utf8View => Arc::new(self.text.finish()),
            DataType::BinaryView => Arc::new(self.binary.finish()),
            DataType::FixedSizeBinary(width) => {
                Arc::new(FixedSizeBinaryArray::try_new(*width, take(&mut self.bytes).into(), nulls)?)
            }
            _ => integers::make(data_type, &take(&mut self.integers), nulls)?,
        })
    }
}
