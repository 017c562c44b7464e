//! AggregateFunction, stored as the bytes of a state.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryViewArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Scalar, Style, Values};
use super::digits::put;
use crate::error::Result;
use crate::types::aggregation::Aggregation;

/// An aggregate state is spelled in hexadecimal, since text must be UTF-8.
fn unhex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}

pub(crate) struct State<'a>(pub &'a Aggregation);

impl Scalar for State<'_> {
    fn name(&self) -> String {
        format!("AggregateFunction({})", self.0)
    }

    fn data_type(&self) -> DataType {
        DataType::BinaryView
    }

    fn push_default(&self, out: &mut Buffers) {
        out.push_default_text();
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        unhex(given.text).ok_or_else(|| given.unreadable())?;
        Ok(out.text.try_append_value(given.text)?)
    }

    fn finish(&self, pushed: &mut Buffers, _: usize, _: Option<NullBuffer>) -> Result<ArrayRef> {
        Ok(Arc::new(pushed.text.finish().iter().map(|text| unhex(text?)).collect::<BinaryViewArray>()))
    }

    fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
        values.array.as_binary_view().value(row).iter().for_each(|byte| put(out, format_args!("{byte:02X}")));
    }
}
