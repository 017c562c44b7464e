//! Arrays of every type that is stored as an integer, read and made through [`AnyInt`].

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, PrimitiveArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::*;
use num_traits::AsPrimitive;

use crate::error::{Result, bail};

/// Holds the stored integer of any type: a number, a decimal without its point, a date, a time or an Enum.
///
/// Write `i128` only where those 128 bits are meant: in Arrow's `Decimal128`, and in stored bytes.
pub(crate) type AnyInt = i128;

/// Evaluates `$body` with `$t` as the Arrow type of integers that `$data_type` is, or else `$other`.
macro_rules! with_integer_type {
    ($data_type:expr, $t:ident => $body:expr, $other:expr) => {{
        use datafusion::arrow::datatypes::{self as arrow, DataType, TimeUnit};
        $crate::types::with_integer_type!(@ $data_type, $t, $body, $other;
            DataType::Int8 => arrow::Int8Type, DataType::Int16 => arrow::Int16Type,
            DataType::Int32 => arrow::Int32Type, DataType::Int64 => arrow::Int64Type,
            DataType::UInt8 => arrow::UInt8Type, DataType::UInt16 => arrow::UInt16Type,
            DataType::UInt32 => arrow::UInt32Type, DataType::UInt64 => arrow::UInt64Type,
            DataType::Date32 => arrow::Date32Type, DataType::Date64 => arrow::Date64Type,
            DataType::Decimal128(..) => arrow::Decimal128Type,
            DataType::Duration(TimeUnit::Second) => arrow::DurationSecondType,
            DataType::Duration(TimeUnit::Millisecond) => arrow::DurationMillisecondType,
            DataType::Duration(TimeUnit::Microsecond) => arrow::DurationMicrosecondType,
            DataType::Duration(TimeUnit::Nanosecond) => arrow::DurationNanosecondType,
            DataType::Timestamp(TimeUnit::Second, _) => arrow::TimestampSecondType,
            DataType::Timestamp(TimeUnit::Millisecond, _) => arrow::TimestampMillisecondType,
            DataType::Timestamp(TimeUnit::Microsecond, _) => arrow::TimestampMicrosecondType,
            DataType::Timestamp(TimeUnit::Nanosecond, _) => arrow::TimestampNanosecondType)
    }};
    (@ $data_type:expr, $t:ident, $body:expr, $other:expr; $($pattern:pat => $arrow:ty),+) => {
        match $data_type {
            $($pattern => {
                type $t = $arrow;
                $body
            })+
            _ => $other,
        }
    };
}

pub(crate) use with_integer_type;

pub(crate) fn holds(data_type: &DataType) -> bool {
    with_integer_type!(data_type, T => T::DATA_TYPE.is_primitive(), *data_type == DataType::Boolean)
}

/// Under a NULL there is an arbitrary value.
pub(crate) fn read(array: &dyn Array) -> Result<Vec<AnyInt>> {
    Ok(with_integer_type!(
        array.data_type(),
        T => array.as_primitive::<T>().values().iter().map(|value| value.as_()).collect(),
        match array.as_boolean_opt() {
            Some(bits) => bits.values().iter().map(AnyInt::from).collect(),
            None => bail!(Invalid, "{} does not hold integers", array.data_type()),
        }
    ))
}

/// Values that do not fit wrap around.
pub(crate) fn make(data_type: &DataType, values: &[AnyInt], nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    Ok(with_integer_type!(
        data_type,
        T => {
            let values = values.iter().map(|&value| AsPrimitive::<<T as ArrowPrimitiveType>::Native>::as_(value));
            Arc::new(PrimitiveArray::<T>::new(values.collect(), nulls).with_data_type(data_type.clone()))
        },
        match data_type {
            DataType::Boolean => Arc::new(BooleanArray::new(values.iter().map(|&value| value != 0).collect(), nulls)),
            _ => bail!(Invalid, "{data_type} does not hold integers"),
        }
    ))
}

/// Applies `change` to each value that is not NULL.
pub(crate) fn map(
    array: &dyn Array,
    to: &DataType,
    mut change: impl FnMut(AnyInt) -> Result<AnyInt>,
) -> Result<ArrayRef> {
    let (mut values, nulls) = (read(array)?, array.nulls());
    for (row, value) in values.iter_mut().enumerate() {
        if nulls.is_none_or(|nulls| nulls.is_valid(row)) {
            *value = change(*value)?;
        }
    }
    make(to, &values, nulls.cloned())
}

/// Applies `combine` to each pair without a NULL.
pub(crate) fn zip(
    [left, right]: [&dyn Array; 2],
    to: &DataType,
    mut combine: impl FnMut(AnyInt, AnyInt) -> Result<AnyInt>,
) -> Result<ArrayRef> {
    let (mut values, nulls) = (read(left)?, NullBuffer::union(left.nulls(), right.nulls()));
    for (row, (value, other)) in values.iter_mut().zip(read(right)?).enumerate() {
        if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
            *value = combine(*value, other)?;
        }
    }
    make(to, &values, nulls)
}

/// The least and the greatest value. `None` for other types, and if there is no value.
pub(crate) fn bounds(array: &dyn Array) -> Option<[AnyInt; 2]> {
    use datafusion::arrow::compute::{max, min};
    with_integer_type!(
        array.data_type(),
        T => Some([min(array.as_primitive::<T>())?.as_(), max(array.as_primitive::<T>())?.as_()]),
        None
    )
}
