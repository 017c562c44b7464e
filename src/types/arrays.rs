//! Arrow's arrays and batches, whatever ClickHouse type they hold.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt64Array, make_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, SchemaRef};

use crate::error::{Result, error};

/// The children and offsets of a list, struct or map. `Kind::assemble` is its opposite.
pub(crate) fn disassemble(array: &dyn Array) -> (Vec<ArrayRef>, OffsetBuffer<i32>) {
    let (children, offsets) = match array.data_type() {
        DataType::List(_) => {
            (std::slice::from_ref(array.as_list::<i32>().values()), array.as_list().offsets())
        }
        DataType::Map(..) => (array.as_map().entries().columns(), array.as_map().offsets()),
        DataType::Struct(_) => return (array.as_struct().columns().to_vec(), OffsetBuffer::new_empty()),
        _ => return (vec![], OffsetBuffer::new_empty()),
    };
    // A slice of a list still holds all the values of the whole.
    let (start, end) = (offsets[0] as usize, offsets[offsets.len() - 1] as usize);
    let children = children.iter().map(|child| child.slice(start, end - start));
    (children.collect(), OffsetBuffer::from_lengths(offsets.lengths()))
}

/// The items of each of `arrays`, and the offsets and NULLs that they share.
pub(crate) fn in_step(arrays: &[ArrayRef]) -> Result<(Vec<ArrayRef>, OffsetBuffer<i32>, Option<NullBuffer>)> {
    let (items, mut offsets): (Vec<_>, Vec<_>) = arrays.iter().map(|array| disassemble(array)).unzip();
    if offsets.iter().any(|other| *other != offsets[0]) {
        return Err(error!(Invalid, "arrays that are read together must be equally long")
            .named("SIZES_OF_ARRAYS_DONT_MATCH"));
    }
    Ok((items.concat(), offsets.remove(0), any_null(arrays)))
}

/// The rows in which any of `arrays` is NULL.
pub(crate) fn any_null(arrays: &[ArrayRef]) -> Option<NullBuffer> {
    arrays.iter().fold(None, |nulls, array| NullBuffer::union(nulls.as_ref(), array.logical_nulls().as_ref()))
}

/// The field of the items, if it is a list of any kind.
pub(crate) fn item_of(data_type: &DataType) -> Option<&FieldRef> {
    match data_type {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::ListView(item)
        | DataType::LargeListView(item) => Some(item),
        _ => None,
    }
}

/// Whether `test` holds for this type or for any inside it.
pub(super) fn holds_any(data_type: &DataType, test: &impl Fn(&DataType) -> bool) -> bool {
    test(data_type)
        || match data_type {
            DataType::Struct(fields) => fields.iter().any(|field| holds_any(field.data_type(), test)),
            DataType::Map(inner, _) | DataType::RunEndEncoded(_, inner) => holds_any(inner.data_type(), test),
            DataType::Dictionary(_, values) => holds_any(values, test),
            other => item_of(other).is_some_and(|item| holds_any(item.data_type(), test)),
        }
}

pub(crate) fn has_runs(data_type: &DataType) -> bool {
    holds_any(data_type, &|inner| matches!(inner, DataType::RunEndEncoded(..)))
}

pub(crate) fn map_children(data_type: &DataType, mut change: impl FnMut(usize, &Field) -> Field) -> DataType {
    match data_type {
        DataType::List(item) => DataType::List(Arc::new(change(0, item))),
        DataType::LargeList(item) => DataType::LargeList(Arc::new(change(0, item))),
        DataType::ListView(item) => DataType::ListView(Arc::new(change(0, item))),
        DataType::LargeListView(item) => DataType::LargeListView(Arc::new(change(0, item))),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(Arc::new(change(0, item)), *size),
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().enumerate().map(|(i, f)| change(i, f)).collect())
        }
        DataType::Map(entries, sorted) => {
            let entry = map_children(entries.data_type(), change);
            DataType::Map(Arc::new(entries.as_ref().clone().with_data_type(entry)), *sorted)
        }
        other => other.clone(),
    }
}

/// The form in which rows are sorted and merged. It has no dictionary, runs or 32-bit offsets of strings to overflow.
pub(crate) fn plain_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::RunEndEncoded(_, values) => plain_type(values.data_type()),
        DataType::ListView(item) => plain_type(&DataType::List(Arc::clone(item))),
        DataType::LargeListView(item) => plain_type(&DataType::LargeList(Arc::clone(item))),
        DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
        DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
        _ => map_children(data_type, |_, child| child.clone().with_data_type(plain_type(child.data_type()))),
    }
}

/// The size of the values themselves. Arrow's own figure counts all of a buffer that a slice shares.
pub(crate) fn byte_size(array: &dyn Array) -> usize {
    const LENGTH_BYTES: usize = 8;
    let lengths = |views: &[u128]| views.iter().map(|view| *view as u32 as usize + LENGTH_BYTES).sum();
    match array.data_type() {
        DataType::Utf8View => lengths(array.as_string_view().views()),
        DataType::BinaryView => lengths(array.as_binary_view().views()),
        DataType::List(_) | DataType::Map(..) | DataType::Struct(_) => {
            disassemble(array).0.iter().map(|child| byte_size(child)).sum::<usize>()
                + array.len() * LENGTH_BYTES
        }
        other if let Some(width) = other.primitive_width() => array.len() * width,
        _ => array.to_data().get_slice_memory_size().unwrap_or(0),
    }
}

/// Unlike Arrow's plain constructor, this also makes a batch without columns.
pub(crate) fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

/// In slices of at most `size` rows.
pub(crate) fn sliced(rows: RecordBatch, size: usize) -> impl Iterator<Item = RecordBatch> {
    (0..rows.num_rows()).step_by(size).map(move |start| rows.slice(start, size.min(rows.num_rows() - start)))
}

pub(crate) fn rows_size(rows: &RecordBatch) -> usize {
    rows.columns().iter().map(|column| byte_size(column)).sum()
}

/// The same values, without the rest of the string buffers that they were taken from.
pub(crate) fn compacted(array: &ArrayRef) -> Result<ArrayRef> {
    Ok(match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        nested if nested.is_nested() => {
            let data = array.to_data();
            let children =
                data.child_data().iter().map(|child| Ok(compacted(&make_array(child.clone()))?.to_data()));
            make_array(data.clone().into_builder().child_data(children.collect::<Result<_>>()?).build()?)
        }
        _ => Arc::clone(array),
    })
}

/// The same values, copied if their buffers are much larger than they are.
pub(crate) fn owned(array: &ArrayRef) -> Result<ArrayRef> {
    let views = if matches!(array.data_type(), DataType::Utf8View | DataType::BinaryView) {
        8 * array.len()
    } else {
        0
    };
    if array.get_buffer_memory_size() <= (byte_size(array) + views) * 9 / 8 + 64 {
        return Ok(Arc::clone(array));
    }
    let mut copy = compacted(&take(array, &UInt64Array::from_iter_values(0..array.len() as u64), None)?)?;
    copy.shrink_to_fit();
    Ok(copy)
}
