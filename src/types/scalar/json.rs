//! JSON, as the text of an object. [`json`](crate::types::json) has its stored form and its paths.

use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::Scalar;
use crate::error::Result;
use crate::types::column_type::Kind;
use crate::types::json_type::JsonType;

pub(crate) struct Json<'a>(pub &'a JsonType);

impl Scalar for Json<'_> {
    fn name(&self) -> String {
        self.0.to_string()
    }

    fn data_type(&self) -> DataType {
        DataType::Utf8View
    }

    fn push_default(&self, out: &mut Buffers) {
        out.push_default_text();
    }

    /// A builder has put the text in its stored form.
    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        Ok(out.text.try_append_value(given.text)?)
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        matches!(other, Kind::Json(_)).then(|| Kind::Json(Default::default()))
    }
}
