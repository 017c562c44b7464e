//! Nothing, whose only value is NULL.

use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Scalar, Style, Values};
use crate::error::Result;
use crate::types::column_type::Kind;

pub(crate) struct Nothing;

impl Scalar for Nothing {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("nothing", [])).then_some(Kind::Nothing))
    }

    fn name(&self) -> String {
        "Nothing".into()
    }

    fn data_type(&self) -> DataType {
        DataType::Null
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        matches!(data_type, DataType::Null).then_some(Kind::Nothing)
    }

    fn is_exported_as_text(&self) -> bool {
        true
    }

    fn push_default(&self, _: &mut Buffers) {}

    fn push(&self, given: Given, _: &mut Buffers) -> Result<()> {
        Err(given.unreadable())
    }

    fn spell(&self, _: &Values, _: usize, _: Style, out: &mut Vec<u8>) {
        out.extend(b"NULL");
    }
}
