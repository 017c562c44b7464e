//! Any Arrow type that ClickHouse lacks. Arrow's casts read and write its text.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::is_not_null;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::buffers::{Buffers, Given};
use super::definition::{Scalar, Style, Values};
use crate::error::{Result, bail, error};
use crate::stack::with_stack;
use crate::syntax::{Cursor, Token, quote};
use crate::types::arrays::item_of;
use crate::types::cast::cast;
use crate::types::column_type::Kind;
use crate::types::storable::why_unstorable;

/// Arrow's parser recurses without a limit of its own.
const MAX_BRACKETS: usize = 500;
/// Even a NULL takes the room of a value of a fixed size.
const MAX_FIXED_ITEMS: u64 = 1 << 24;

pub(crate) struct Arrow<'a>(pub &'a DataType);

/// The items and bytes that one value has at the least, or that one item of it has.
fn fixed_items(data_type: &DataType) -> u64 {
    match data_type {
        DataType::FixedSizeBinary(bytes) => *bytes as u64,
        DataType::FixedSizeList(item, size) => fixed_items(item.data_type()).saturating_mul(*size as u64),
        DataType::Struct(fields) => {
            fields.iter().map(|field| fixed_items(field.data_type())).fold(0, u64::saturating_add)
        }
        DataType::Map(inner, _) | DataType::RunEndEncoded(_, inner) => fixed_items(inner.data_type()),
        DataType::Dictionary(_, values) => fixed_items(values),
        other => item_of(other).map_or(1, |item| fixed_items(item.data_type())),
    }
}

impl Arrow<'_> {
    /// Reads the brackets after `Arrow`. Their string is a type as Arrow prints it.
    pub fn argument(cursor: &mut Cursor) -> Result<DataType> {
        let text = cursor.expect_token(Token::LParen).and_then(|()| cursor.string())?;
        cursor.expect_token(Token::RParen)?;
        if text.matches('(').count() > MAX_BRACKETS {
            bail!(Limit, "an Arrow type has more than {MAX_BRACKETS} brackets");
        }
        let data_type: DataType = with_stack(|| text.parse())
            .map_err(|cause| error!(Invalid, "Arrow has no such type: {cause}"))?;
        if let Some(reason) = why_unstorable(&data_type) {
            bail!(Unsupported, "the type {data_type} cannot be stored: {reason}");
        }
        if fixed_items(&data_type) > MAX_FIXED_ITEMS {
            bail!(Limit, "the fixed sizes of {data_type} come to more than {MAX_FIXED_ITEMS}");
        }
        Ok(data_type)
    }

    /// The values that `text` spells.
    pub fn read(&self, text: &dyn Array) -> Result<ArrayRef> {
        match self.0 {
            // Arrow reads no duration, so it is a number of its units.
            DataType::Duration(_) => cast(&cast(text, &DataType::Int64)?, self.0),
            _ => cast(text, self.0),
        }
    }

    /// The form that [`Scalar::spell`] takes its values in.
    pub fn spelled_type(&self) -> DataType {
        if self.0.is_binary() { DataType::BinaryView } else { DataType::Utf8View }
    }
}

impl Scalar for Arrow<'_> {
    fn parse(name: &str, cursor: &mut Cursor) -> Result<Option<Kind>> {
        if name != "Arrow" {
            return Ok(None);
        }
        let data_type = Self::argument(cursor)?;
        match Kind::of(&data_type) {
            kind @ Kind::Arrow(_) => Ok(Some(kind)),
            kind => bail!(
                Invalid,
                "Arrow('{data_type}') can only be the whole type of a table's column: here write {kind}"
            ),
        }
    }

    fn name(&self) -> String {
        format!("Arrow({})", quote::string(&self.0.to_string()))
    }

    fn data_type(&self) -> DataType {
        self.0.clone()
    }

    fn push_default(&self, out: &mut Buffers) {
        // No one text spells the zero of every type, so `finish` fills it in.
        out.text.append_null();
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        Ok(out.text.try_append_value(given.text)?)
    }

    fn finish(&self, pushed: &mut Buffers, rows: usize, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        let text = pushed.text.finish();
        // Not every type has a cast from text.
        let values = if text.null_count() == rows { new_null_array(self.0, rows) } else { self.read(&text)? };
        if text.null_count() == nulls.as_ref().map_or(0, NullBuffer::null_count) {
            return Ok(values);
        }
        Ok(zip(&is_not_null(&text)?, &values, &ScalarValue::new_default(self.0)?.to_scalar()?)?)
    }

    fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
        match self.0.is_binary() {
            true => out.extend(values.array.as_binary_view().value(row)),
            false => out.extend(values.array.as_string_view().value(row).as_bytes()),
        }
    }
}
