//! String, VARBINARY and FixedString.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, FixedSizeBinaryArray};
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Conversion, Scalar, Style, Values};
use crate::error::{Result, bail};
use crate::types::column_type::Kind;

/// ClickHouse's `String`.
pub(crate) struct Text;

impl Scalar for Text {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        const NAMES: &str =
            "string text varchar char character nchar nvarchar tinytext mediumtext longtext clob blob";
        let is_named = NAMES.split(' ').any(|known| known == name);
        Ok((is_named && matches!(arguments, [] | [Argument::Number(_)])).then_some(Kind::String))
    }

    fn name(&self) -> String {
        "String".into()
    }

    fn data_type(&self) -> DataType {
        DataType::Utf8View
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        matches!(data_type, DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View).then_some(Kind::String)
    }

    fn push_default(&self, out: &mut Buffers) {
        out.push_default_text();
    }

    #[inline]
    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        Ok(out.text.try_append_value(given.text)?)
    }

    #[inline]
    fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
        out.extend(values.array.as_string_view().value(row).as_bytes());
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        matches!(other, Kind::FixedString(_) | Kind::Enum(_)).then_some(Kind::String)
    }
}

pub(crate) struct Bytes;

impl Scalar for Bytes {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("varbinary" | "bytea", [] | [Argument::Number(_)]))
            .then_some(Kind::Bytes))
    }

    fn name(&self) -> String {
        "VARBINARY".into()
    }

    fn data_type(&self) -> DataType {
        DataType::BinaryView
    }

    fn push_default(&self, out: &mut Buffers) {
        out.binary.append_option((!out.is_nullable).then_some(""));
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        Ok(out.binary.try_append_value(given.bytes())?)
    }

    fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
        out.extend(values.array.as_binary_view().value(row));
    }

    fn conversion(from: &Kind, to: &Kind) -> Option<Conversion> {
        let (Kind::Bytes, &Kind::FixedString(width)) = (from, to) else { return None };
        Some(Conversion::With(Box::new(move |array| padded(array.as_binary_view().iter(), width))))
    }

    fn is_lossless(from: &Kind, to: &Kind) -> bool {
        matches!((from, to), (Kind::String, Kind::Bytes))
    }

    fn is_widening(from: &Kind, to: &Kind) -> bool {
        matches!((from, to), (Kind::FixedString(_), Kind::Bytes))
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        (other.is_text() || matches!(other, Kind::Enum(_))).then_some(Kind::Bytes)
    }
}

impl Kind {
    pub fn fixed_string(bytes: i64) -> Result<Self> {
        if !(1..=0xFFFF).contains(&bytes) {
            bail!(Invalid, "a FixedString holds 1 to 65535 bytes, not {bytes}");
        }
        Ok(Self::FixedString(bytes as i32))
    }
}

/// With its length in bytes. Shorter text is padded with zeros.
pub(crate) struct FixedString(pub i32);

impl Scalar for FixedString {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        let ("fixedstring" | "binary", [Argument::Number(bytes)]) = (name, arguments) else {
            return Ok(None);
        };
        Kind::fixed_string(*bytes).map(Some)
    }

    fn name(&self) -> String {
        format!("FixedString({})", self.0)
    }

    fn data_type(&self) -> DataType {
        DataType::FixedSizeBinary(self.0)
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        if let DataType::FixedSizeBinary(bytes) = data_type { Some(Kind::FixedString(*bytes)) } else { None }
    }

    fn push_default(&self, out: &mut Buffers) {
        out.bytes.resize(out.bytes.len() + self.0 as usize, 0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        let Some(padding) = (self.0 as usize).checked_sub(given.bytes().len()) else {
            bail!(Invalid, "{} is too long for {}", given.value, given.kind);
        };
        out.bytes.extend(given.bytes().iter().copied().chain(std::iter::repeat_n(0, padding)));
        Ok(())
    }

    fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
        out.extend(values.array.as_fixed_size_binary().value(row));
    }

    fn conversion(from: &Kind, to: &Kind) -> Option<Conversion> {
        let (&Kind::FixedString(old), &Kind::FixedString(new)) = (from, to) else { return None };
        (old < new).then(|| {
            Conversion::With(Box::new(move |array| padded(array.as_fixed_size_binary().iter(), new)))
        })
    }

    fn is_widening(from: &Kind, to: &Kind) -> bool {
        matches!((from, to), (Kind::FixedString(_), Kind::String))
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        matches!(other, Kind::FixedString(_)).then_some(Kind::String)
    }
}

fn padded<'a>(values: impl Iterator<Item = Option<&'a [u8]>>, width: i32) -> Result<ArrayRef> {
    let pad = |bytes: &[u8]| match (width as usize).checked_sub(bytes.len()) {
        Some(padding) => Ok([bytes, &vec![0; padding]].concat()),
        None => bail!(Invalid, "{} bytes are too many for FixedString({width})", bytes.len()),
    };
    let values = values.map(|bytes| bytes.map(pad).transpose()).collect::<Result<Vec<_>>>()?;
    Ok(Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(values.into_iter(), width)?))
}
