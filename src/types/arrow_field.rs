//! A column that keeps an exact Arrow type: how SQL names it, and its default.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayData, ArrayRef, FixedSizeListArray, StructArray, UInt32Array, make_array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;

use super::arrays::{holds_any, map_children, plain_type};
use super::arrow::natural;
use super::cast::cast;
use super::column_type::{ColumnType, Kind};
use super::scalar::arrow::Arrow;
use crate::error::Result;
use crate::syntax::{Cursor, Token};

/// Reads `Arrow('type')` or `Nullable(Arrow('type'))`, if one of them comes next.
pub(crate) fn parse_arrow_field(name: &str, cursor: &mut Cursor) -> Result<Option<Field>> {
    let is_call = |cursor: &Cursor, ahead: usize, function: &str| {
        matches!(cursor.peek(ahead), Token::Word(word) if word.text == function)
            && cursor.peek(ahead + 1) == &Token::LParen
    };
    let is_nullable = is_call(cursor, 0, "Nullable") && is_call(cursor, 2, "Arrow");
    if is_nullable {
        cursor.name().and_then(|_| cursor.expect_token(Token::LParen))?;
    } else if !is_call(cursor, 0, "Arrow") {
        return Ok(None);
    }
    let data_type = cursor.name().and_then(|_| Arrow::argument(cursor))?;
    if is_nullable {
        cursor.expect_token(Token::RParen)?;
    }
    let is_nullable = is_nullable || plain_type(&data_type).is_null();
    Ok(Some(Field::new(name, data_type, is_nullable)))
}

/// The type to declare, to get a column that holds what `field` does.
///
/// It is ClickHouse's where the two differ only in how strings are laid out, in a dictionary or in the names of inner fields.
pub(crate) fn declared_name(field: &Field) -> String {
    let (of, data_type) = (ColumnType::of(field), field.data_type());
    let has_own_layout = holds_any(data_type, &|inner| {
        matches!(
            inner,
            DataType::Null | DataType::ListView(_) | DataType::LargeListView(_) | DataType::RunEndEncoded(..)
        )
    });
    let name = of.to_string();
    if !has_own_layout
        && plain_type(data_type).equals_datatype(&plain_type(&of.data_type()))
        && name.parse::<ColumnType>().is_ok()
    {
        return name;
    }
    Kind::Arrow(without_metadata(data_type)).nullable_if(field.is_nullable()).to_string()
}

/// Arrow prints the metadata of inner fields, and cannot parse it.
fn without_metadata(data_type: &DataType) -> DataType {
    map_children(data_type, |_, child| {
        Field::new(child.name(), without_metadata(child.data_type()), child.is_nullable())
    })
}

/// As [`ColumnType::default_value`], and in the same form, but a list of a fixed size has that many items.
pub(crate) fn default_of_field(field: &Field) -> Result<ScalarValue> {
    let of = ColumnType::of(field);
    if field.is_nullable() || !has_fixed_list(field.data_type()) {
        return of.default_value();
    }
    let plain = field.clone().with_data_type(plain_type(field.data_type()));
    Ok(ScalarValue::try_from_array(&natural(&default_row(&plain)?, &of)?, 0)?)
}

pub(crate) fn has_fixed_list(data_type: &DataType) -> bool {
    holds_any(data_type, &|inner| matches!(inner, DataType::FixedSizeList(..)))
}

/// Parquet's reader leaves NULL items in a list of a fixed size that lies under a NULL struct, and does not mark the list
/// itself. Arrow's kernels refuse such a list.
pub(crate) fn with_inherited_nulls(array: ArrayRef) -> Result<ArrayRef> {
    fn inherit(data: &ArrayData, above: Option<&NullBuffer>) -> Result<ArrayData> {
        let nulls = NullBuffer::union(data.nulls(), above);
        let below = match data.data_type() {
            other if !has_fixed_list(other) => return Ok(data.clone()),
            DataType::Struct(_) => nulls.clone(),
            DataType::FixedSizeList(_, size) => nulls.as_ref().map(|nulls| nulls.expand(*size as usize)),
            _ => None,
        };
        let children = data.child_data().iter().map(|child| inherit(child, below.as_ref()));
        Ok(data.clone().into_builder().nulls(nulls).child_data(children.collect::<Result<_>>()?).build()?)
    }
    Ok(if has_fixed_list(array.data_type()) { make_array(inherit(&array.to_data(), None)?) } else { array })
}

fn default_row(field: &Field) -> Result<ArrayRef> {
    Ok(match (field.data_type(), field.is_nullable()) {
        (DataType::FixedSizeList(item, size), false) => {
            let items = take(&default_row(item)?, &UInt32Array::from_value(0, *size as usize), None)?;
            Arc::new(FixedSizeListArray::try_new(Arc::clone(item), *size, items, None)?)
        }
        (DataType::Struct(fields), false) => {
            let columns = fields.iter().map(|field| default_row(field)).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new(fields.clone(), columns, None)?)
        }
        (data_type, _) => cast(&ColumnType::of(field).default_value()?.to_array()?, data_type)?,
    })
}
