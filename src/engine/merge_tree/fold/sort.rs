//! Splits inserted rows by partition and sorts them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type};

use super::groups::Groups;
use super::pass::Pass;
use super::rows::taken;
use super::rule::Rule;
use crate::error::{Result, error};
use crate::schema::{Key, TableSchema};

/// The rows of each partition, in order of its first row. Equal keys keep their order, unless `rule` folds them.
pub(crate) fn split_and_sort(
    rows: &RecordBatch,
    schema: &TableSchema,
    rule: Option<&Rule>,
    max_partitions: u64,
) -> Result<Vec<RecordBatch>> {
    let rows = with_one_nan(rows, &schema.sorting_key)?;
    let by_partition = Groups::by(&schema.partition_key.evaluate(&rows)?, rows.num_rows(), true)?;
    let mut partitions: Vec<&[u32]> = by_partition.iter().collect();
    partitions.sort_by_key(|positions| positions[0]);
    if max_partitions > 0 && partitions.len() as u64 > max_partitions {
        let advice = "use a coarser PARTITION BY, or raise max_partitions_per_insert_block";
        let error = error!(
            Limit,
            "a block of the insert has {} partitions, more than {max_partitions}: {advice}",
            partitions.len()
        );
        return Err(error.named("TOO_MANY_PARTS"));
    }
    let key = schema.sorting_key.ascending(schema.sorting_key.evaluate(&rows)?)?;
    let sorted = |positions: &[u32]| {
        let (count, all) = (positions.len(), UInt32Array::from(positions.to_vec()));
        let own = |values: &ArrayRef| {
            if count == values.len() { Ok(Arc::clone(values)) } else { take(values, &all, None) }
        };
        let groups = Groups::by(&key.iter().map(own).collect::<Result<Vec<_>, _>>()?, count, false)?;
        match rule {
            Some(rule) => {
                rule.fold(&taken(&rows, positions.to_vec())?, &groups, Pass::Merge, rows.num_columns())
            }
            None => taken(&rows, groups.rows().iter().map(|at| positions[*at as usize]).collect()),
        }
    };
    let has_rows = |rows: &Result<RecordBatch>| !rows.as_ref().is_ok_and(|rows| rows.num_rows() == 0);
    partitions.into_iter().map(sorted).filter(has_rows).collect()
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
