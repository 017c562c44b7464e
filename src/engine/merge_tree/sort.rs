//! Splits inserted rows by partition and sorts them.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type};
use datafusion::arrow::row::Rows;

use crate::error::{Result, error};
use crate::schema::{Key, TableSchema};

/// The rows of each partition, in order of its first row. Equal keys keep their order.
pub(super) fn split_and_sort(
    rows: &RecordBatch,
    schema: &TableSchema,
    max_partitions: u64,
) -> Result<Vec<RecordBatch>> {
    let rows = with_one_nan(rows, &schema.sorting_key)?;
    let comparable =
        |key: &Key| (!key.is_empty()).then(|| Key::comparable(&key.evaluate(&rows)?)).transpose();
    let partitions = match comparable(&schema.partition_key)? {
        Some(keys) => group(&keys),
        None => vec![(0..rows.num_rows() as u32).collect()],
    };
    if max_partitions > 0 && partitions.len() as u64 > max_partitions {
        let advice = "use a coarser PARTITION BY, or raise max_partitions_per_insert_block";
        let error = error!(
            Limit,
            "a block of the insert has {} partitions, more than {max_partitions}: {advice}",
            partitions.len()
        );
        return Err(error.named("TOO_MANY_PARTS"));
    }
    let keys = comparable(&schema.sorting_key)?;
    let take = |mut positions: Vec<u32>| {
        if let Some(keys) = &keys {
            sort(&mut positions, keys);
        }
        let is_unchanged = positions.len() == rows.num_rows() && positions.is_sorted();
        Ok(if is_unchanged { rows.clone() } else { take_record_batch(&rows, &UInt32Array::from(positions))? })
    };
    partitions.into_iter().map(take).collect()
}

/// Arrow sorts a NaN with the sign bit first, and arithmetic makes those. A key's NaN must come last.
fn with_one_nan(rows: &RecordBatch, key: &Key) -> Result<RecordBatch> {
    let in_key = key.columns();
    let column = |(field, values): (&FieldRef, &ArrayRef)| -> ArrayRef {
        match values.data_type() {
            _ if !in_key.contains(field.name().as_str()) => Arc::clone(values),
            DataType::Float32 => Arc::new(
                values
                    .as_primitive::<Float32Type>()
                    .unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x }),
            ),
            DataType::Float64 => Arc::new(
                values
                    .as_primitive::<Float64Type>()
                    .unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x }),
            ),
            _ => Arc::clone(values),
        }
    };
    Ok(RecordBatch::try_new(
        rows.schema(),
        rows.schema_ref().fields().iter().zip(rows.columns()).map(column).collect(),
    )?)
}

fn group(keys: &Rows) -> Vec<Vec<u32>> {
    let (mut groups, mut numbers, mut current) = (Vec::<Vec<u32>>::new(), HashMap::new(), 0);
    for position in 0..keys.num_rows() {
        if position == 0 || keys.row(position) != keys.row(position - 1) {
            current = *numbers.entry(keys.row(position)).or_insert_with(|| {
                groups.push(vec![]);
                groups.len() - 1
            });
        }
        groups[current].push(position as u32);
    }
    groups
}

/// Most comparisons are settled by a key's first bytes, kept beside its position to spare a cache miss.
fn sort(positions: &mut [u32], keys: &Rows) {
    let prefix = |position: u32| {
        let (key, mut bytes) = (keys.row(position as usize).data(), [0; 16]);
        let length = key.len().min(bytes.len());
        bytes[..length].copy_from_slice(&key[..length]);
        let prefix = u128::from_be_bytes(bytes);
        ((prefix >> 64) as u64, prefix as u64)
    };
    let mut keyed: Vec<_> = positions.iter().map(|&position| (prefix(position), position)).collect();
    keyed.sort_unstable();
    for tied in keyed.chunk_by_mut(|a, b| a.0 == b.0) {
        tied.sort_by_key(|(_, position)| keys.row(*position as usize));
    }
    positions.iter_mut().zip(keyed).for_each(|(position, (_, sorted))| *position = sorted);
}
