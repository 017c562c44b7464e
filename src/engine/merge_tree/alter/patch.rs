//! Updates a few rows of a large part without writing the others again. It masks them, and puts their new form in a part
//! of its own.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use futures::TryStreamExt;

use crate::engine::merge_tree::part::{Mask, PartData, Partition, RowSet, block_columns};
use crate::engine::merge_tree::scan::OpenPart;
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::write::{PartWriter, Write, WriteSizes};
use crate::engine::provider::Mutation;
use crate::error::Result;
use crate::schema::Merging;
use crate::types::{batch_of, compacted, rows_size};

/// A smaller part is written again in less time than a second part costs the reads.
const MIN_PART_BYTES: u64 = 4 << 20;
/// At most one row in so many.
const ROWS_PER_CHANGE: u64 = 64;

/// The new part comes last in the table, so nothing may depend on a row's place among the others.
pub(super) fn pays(write: &Write, table: &Table, part: &PartData, rows: &RowSet) -> bool {
    let (schema, row_bytes) = (&table.schema, part.uncompressed_bytes.div_ceil(part.rows.max(1)));
    schema.definition.merging == Merging::Ordinary
        && !schema.sorting_key.is_empty()
        && table.unique_key.is_none()
        && table.projections.is_empty()
        && block_columns(schema).is_empty()
        && part.bytes_on_disk >= MIN_PART_BYTES
        && rows.len() * ROWS_PER_CHANGE <= part.live_rows()
        && rows.len() * row_bytes <= WriteSizes::of(write).read_bytes() as u64 / 2
}

/// The part with `rows` masked, and the new part.
pub(super) async fn patch(
    write: &Write,
    table: &Table,
    part: &OpenPart,
    rows: &RowSet,
    mutation: &Mutation,
) -> Result<[Arc<PartData>; 2]> {
    let (schema, reader, columns) = (&table.schema, part.reader(), table.schema.columns().stored());
    let mut names = Vec::from_iter(columns.iter().map(|column| column.name.as_str()));
    let stored = BTreeSet::from_iter(names.iter().copied());
    names.extend(mutation.inputs(schema.columns()).difference(&stored));
    let update = |rows: RecordBatch| {
        let new = mutation.updated(&rows, &BooleanArray::from(vec![true; rows.num_rows()]))?;
        // A few strings would keep their whole blocks in memory.
        let new = new.columns()[..columns.len()].iter().map(compacted).collect::<Result<_>>()?;
        batch_of(&schema.plain, new, rows.num_rows())
    };
    let updated = part.stream(table, &names, Some(rows))?.and_then(|rows| std::future::ready(update(rows)));
    let updated = concat_batches(&schema.plain, &updated.try_collect::<Vec<_>>().await?)?;

    let added = async {
        let mut writer = PartWriter::new(write, table, &columns, rows.len(), rows_size(&updated) as u64)?;
        writer.is_lenient = true;
        writer.write(&updated).await?;
        writer.finish(Partition::of_rows(&updated, schema)?, false).await
    };
    let mut masked = rows.clone();
    reader.deleted.iter().for_each(|earlier| masked.add_all(earlier));
    let (mask, added) = futures::try_join!(Mask::write(write, &reader.part.data, Arc::new(masked)), added)?;
    Ok([reader.part.data.masked(mask), added])
}
