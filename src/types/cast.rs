//! Changes the Arrow form of a column.
//!
//! Arrow's cast does the work on values. The way down to them is here, since Arrow's casts all of a list that it is given a
//! slice of, cannot make a dictionary of every type, and knows nothing of how intervals are stored.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, FixedSizeListArray, GenericListArray, LargeListArray, MapArray,
    OffsetSizeTrait, StructArray, UInt64Array, make_array,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{CastOptions, can_cast_types, cast_with_options, filter, take};
use datafusion::arrow::datatypes::{DataType, FieldRef, TimeUnit};
use datafusion::arrow::row::{RowConverter, SortField};
use indexmap::IndexMap;

use super::arrays::{disassemble, item_of};
use super::interval;
use crate::error::Result;

pub(super) fn can_cast(from: &DataType, to: &DataType) -> bool {
    can_cast_types(from, to)
        || matches!(to, DataType::Interval(unit) if interval::is_stored_form(from, *unit))
}

/// What does not fit is an error, and never a NULL.
pub(crate) fn cast(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    let is_bytes = |of: &DataType| of.is_string() || of.is_binary();
    match (array.data_type(), to) {
        (from, _) if from == to || from.is_null() => by_arrow(array, to),
        (DataType::RunEndEncoded(_, values), _) => cast(&by_arrow(array, values.data_type())?, to),
        (_, DataType::RunEndEncoded(_, values)) => by_arrow(&cast(array, values.data_type())?, to),
        (DataType::Dictionary(_, values), _) if !is_bytes(values) => {
            let dictionary = array.as_any_dictionary();
            cast(&take(dictionary.values(), dictionary.keys(), None)?, to)
        }
        (_, DataType::Dictionary(_, values)) if values.is_numeric() => by_arrow(&cast(array, values)?, to),
        (_, DataType::Dictionary(key, values)) if !is_bytes(values) => {
            dictionary(&cast(array, values)?, key, to)
        }
        (DataType::Time32(unit) | DataType::Time64(unit), DataType::Duration(_)) => {
            let count = if *unit <= TimeUnit::Millisecond { DataType::Int32 } else { DataType::Int64 };
            by_arrow(
                &by_arrow(
                    &by_arrow(&by_arrow(array, &count)?, &DataType::Int64)?,
                    &DataType::Duration(*unit),
                )?,
                to,
            )
        }
        (DataType::Interval(unit), _) if interval::is_stored_form(to, *unit) => {
            cast(&interval::split(array, *unit)?, to)
        }
        (from, DataType::Interval(unit)) if interval::is_stored_form(from, *unit) => {
            Ok(interval::join(array.as_struct(), *unit))
        }
        (from, _) if let (Some(own), Some(item)) = (item_of(from), item_of(to)) => list(array, own, item, to),
        (DataType::Struct(from), DataType::Struct(fields)) if from.len() == fields.len() => {
            let by_name: Option<Vec<_>> =
                fields.iter().map(|field| Some(from.find(field.name())?.0)).collect();
            let is_in_order = from.iter().zip(fields).all(|(old, new)| old.name() == new.name());
            let sources = by_name.filter(|_| !is_in_order).unwrap_or_else(|| (0..from.len()).collect());
            let columns = sources.into_iter().zip(fields);
            let columns = columns.map(|(at, field)| cast(array.as_struct().column(at), field.data_type()));
            let (columns, nulls) = (columns.collect::<Result<_>>()?, array.nulls().cloned());
            Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, array.len())?))
        }
        (DataType::Map(..), DataType::Map(entries, is_sorted))
            if let DataType::Struct(fields) = entries.data_type() =>
        {
            let (sides, offsets) = disassemble(array);
            let sides = sides.iter().zip(fields).map(|(side, field)| cast(side, field.data_type()));
            let pairs = StructArray::try_new(fields.clone(), sides.collect::<Result<_>>()?, None)?;
            Ok(Arc::new(MapArray::try_new(
                Arc::clone(entries),
                offsets,
                pairs,
                array.nulls().cloned(),
                *is_sorted,
            )?))
        }
        _ => by_arrow(array, to),
    }
}

fn by_arrow(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// From a list of any kind whose items are `own` to `to`, whose items are `item`.
fn list(array: &dyn Array, own: &FieldRef, item: &FieldRef, to: &DataType) -> Result<ArrayRef> {
    match (array.data_type(), to) {
        (DataType::FixedSizeList(_, from), DataType::FixedSizeList(_, size)) if from == size => {
            let (items, nulls) =
                (cast(array.as_fixed_size_list().values(), item.data_type())?, array.nulls().cloned());
            Ok(Arc::new(FixedSizeListArray::try_new_with_length(
                Arc::clone(item),
                *size,
                items,
                nulls,
                array.len(),
            )?))
        }
        (DataType::FixedSizeList(_, size), _) => {
            // Under a NULL lie items that a list of another kind may not be able to hold.
            let (size, items) = (*size as usize, array.as_fixed_size_list().values());
            let items = match array.nulls() {
                Some(nulls) => filter(items, &BooleanArray::new(nulls.expand(size).into_inner(), None))?,
                None => Arc::clone(items),
            };
            let lengths = (0..array.len()).map(|row| if array.is_valid(row) { size } else { 0 });
            let offsets = OffsetBuffer::from_lengths(lengths);
            cast(&LargeListArray::try_new(Arc::clone(own), offsets, items, array.nulls().cloned())?, to)
        }
        (DataType::List(_), _) => by_arrow(&with_items(array.as_list::<i32>(), item)?, to),
        (DataType::LargeList(_), _) => by_arrow(&with_items(array.as_list::<i64>(), item)?, to),
        _ => cast(&by_arrow(array, &DataType::LargeList(Arc::clone(own)))?, to),
    }
}

/// With only the items that its rows use, cast to `item`.
fn with_items<O: OffsetSizeTrait>(
    list: &GenericListArray<O>,
    item: &FieldRef,
) -> Result<GenericListArray<O>> {
    let offsets = list.offsets();
    let (start, end) = (offsets[0].as_usize(), offsets[list.len()].as_usize());
    let items = cast(&list.values().slice(start, end - start), item.data_type())?;
    let offsets = if start == 0 { offsets.clone() } else { OffsetBuffer::from_lengths(offsets.lengths()) };
    Ok(GenericListArray::try_new(Arc::clone(item), offsets, items, list.nulls().cloned())?)
}

/// `values` as `to`, which is a dictionary of their type with keys of the type `key`.
fn dictionary(values: &ArrayRef, key: &DataType, to: &DataType) -> Result<ArrayRef> {
    let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
    let (rows, nulls) = (converter.convert_columns(std::slice::from_ref(values))?, values.logical_nulls());
    let mut first_rows = IndexMap::new();
    let key_of = |row: usize| {
        nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| {
            let entry = first_rows.entry(rows.row(row));
            let key = entry.index() as u64;
            entry.or_insert(row as u64);
            key
        })
    };
    let keys = by_arrow(&(0..values.len()).map(key_of).collect::<UInt64Array>(), key)?;
    let distinct = take(values, &UInt64Array::from_iter_values(first_rows.into_values()), None)?;
    Ok(make_array(
        keys.to_data().into_builder().data_type(to.clone()).child_data(vec![distinct.to_data()]).build()?,
    ))
}
