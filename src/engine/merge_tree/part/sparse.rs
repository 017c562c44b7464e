//! Encodes a leaf from its levels and values. Parquet's Arrow writer would want an item for each row, which for the
//! hundreds of leaves of a Variant is most of the work.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, AsArray, BinaryViewArray};
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use parquet::column::writer::{ColumnCloseResult, ColumnWriter, get_column_writer};
use parquet::data_type::ByteArray;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::variant::Sparse;
use crate::error::{Result, bail};

pub(super) fn encode(
    leaf: &Sparse,
    column: &ColumnDescPtr,
    properties: WriterProperties,
    block_rows: usize,
) -> Result<(Bytes, ColumnCloseResult)> {
    let (mut bytes, mut written, mut levels) = (TrackedWrite::new(vec![]), 0, vec![]);
    let pages = Box::new(SerializedPageWriter::new(&mut bytes));
    let mut writer = get_column_writer(Arc::clone(column), Arc::new(properties), pages);
    for (block, first) in leaf.levels.chunks(block_rows).zip((0..).step_by(block_rows)) {
        let rows = &leaf.rows[written..];
        let rows = &rows[..rows.partition_point(|row| (*row as usize) < first + block.len())];
        block.clone_into(&mut levels);
        rows.iter().for_each(|row| levels[*row as usize - first] = column.max_def_level());
        write(&mut writer, &leaf.values.slice(written, rows.len()), &levels)?;
        written += rows.len();
    }
    let close = writer.close()?;
    Ok((bytes.into_inner()?.into(), close))
}

fn write(writer: &mut ColumnWriter, values: &ArrayRef, levels: &[i16]) -> Result<usize> {
    let levels = Some(levels);
    Ok(match writer {
        ColumnWriter::Int64ColumnWriter(writer) => {
            writer.write_batch(values.as_primitive::<Int64Type>().values(), levels, None)
        }
        ColumnWriter::DoubleColumnWriter(writer) => {
            writer.write_batch(values.as_primitive::<Float64Type>().values(), levels, None)
        }
        ColumnWriter::BoolColumnWriter(writer) => {
            writer.write_batch(&Vec::from_iter(values.as_boolean().values()), levels, None)
        }
        ColumnWriter::ByteArrayColumnWriter(writer) => {
            let bytes = values
                .as_string_view_opt()
                .map_or_else(|| values.as_binary_view().clone(), |texts| texts.clone().to_binary_view());
            writer.write_batch(&byte_arrays(&bytes), levels, None)
        }
        _ => bail!(Unsupported, "a Variant has no leaf of {}", values.data_type()),
    }?)
}

/// A run of one value is copied once.
fn byte_arrays(values: &BinaryViewArray) -> Vec<ByteArray> {
    let mut all = Vec::with_capacity(values.views().len());
    for run in values.views().chunk_by(|a, b| a == b) {
        all.resize(all.len() + run.len(), values.value(all.len()).to_vec().into());
    }
    all
}
