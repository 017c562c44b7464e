//! UUID, stored as its 16 bytes in the order of its text.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Conversion, Scalar, Style, Values};
use super::digits::put;
use crate::error::Result;
use crate::types::column_type::Kind;

const EXTENSION: &str = "arrow.uuid";

pub(crate) struct Uuid;

impl Scalar for Uuid {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("uuid", [])).then_some(Kind::Uuid))
    }

    fn name(&self) -> String {
        "UUID".into()
    }

    fn data_type(&self) -> DataType {
        DataType::FixedSizeBinary(16)
    }

    fn extension(&self) -> Option<&'static str> {
        Some(EXTENSION)
    }

    fn of_extension(extension: &str, data_type: &DataType) -> Option<Kind> {
        (extension == EXTENSION && *data_type == Self.data_type()).then_some(Kind::Uuid)
    }

    fn push_default(&self, out: &mut Buffers) {
        out.bytes.extend([0; 16]);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        let uuid = uuid::Uuid::try_parse(given.trimmed()).map_err(|_| given.unreadable())?;
        out.bytes.extend(uuid.as_bytes());
        Ok(())
    }

    fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
        put(out, uuid::Uuid::from_slice(values.array.as_fixed_size_binary().value(row)).unwrap_or_default());
    }

    fn conversion(from: &Kind, to: &Kind) -> Option<Conversion> {
        matches!((from, to), (Kind::FixedString(16), Kind::Uuid)).then_some(Conversion::Unchanged)
    }
}
