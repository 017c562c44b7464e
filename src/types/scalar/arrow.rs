//! Any Arrow type that ClickHouse lacks. Arrow's casts read and write its text.

use datafusion::arrow::array::{ArrayRef, AsArray, new_null_array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Scalar, Style, Values};
use crate::error::Result;
use crate::syntax::quote;
use crate::types::arrays::cast;

pub(crate) struct Arrow<'a>(pub &'a DataType);

impl Arrow<'_> {
    /// The form that [`Scalar::spell`] takes its values in.
    pub fn spelled_type(&self) -> DataType {
        if self.0.is_binary() { DataType::BinaryView } else { DataType::Utf8View }
    }
}

impl Scalar for Arrow<'_> {
    fn name(&self) -> String {
        format!("Arrow({})", quote::string(&self.0.to_string()))
    }

    fn data_type(&self) -> DataType {
        self.0.clone()
    }

    fn push_default(&self, out: &mut Buffers) {
        out.push_default_text();
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        Ok(out.text.try_append_value(given.text)?)
    }

    fn finish(&self, pushed: &mut Buffers, rows: usize, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        let text = pushed.text.finish();
        // Not every type has a cast from text.
        let is_all_null = nulls.as_ref().map_or(0, NullBuffer::null_count) == rows;
        if is_all_null { Ok(new_null_array(self.0, rows)) } else { cast(&text, self.0) }
    }

    fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
        match self.0.is_binary() {
            true => out.extend(values.array.as_binary_view().value(row)),
            false => out.extend(values.array.as_string_view().value(row).as_bytes()),
        }
    }
}
