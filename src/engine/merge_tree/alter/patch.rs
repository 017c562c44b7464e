//! Updates a few rows of a large part without writing the others again. It masks them, and puts their new form in a part
//! of its own.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use futures::TryStreamExt;

use super::keys::with_keys_of;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{Mask, Part, PartData, PartReader, Partition, RowSet, block_columns};
use crate::engine::merge_tree::scan::{OpenPart, matching};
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

/// Each patch adds a part, and updates that follow each other closely leave no time for merges.
const MAX_PARTS: u64 = 16;

/// The new part comes last in the table, so nothing may depend on a row's place among the others. It would also store the
/// values of a column that the old part lacks, and computes.
fn pays(write: &Write, table: &Table, reader: &PartReader, rows: &RowSet) -> bool {
    let (schema, part) = (&table.schema, &reader.part.data);
    let row_bytes = part.uncompressed_bytes.div_ceil(part.rows.max(1));
    schema.definition.merging == Merging::Ordinary
        && !schema.sorting_key.is_empty()
        && table.unique_key.is_none()
        && table.projections.is_empty()
        && block_columns(schema).is_empty()
        && schema.columns().stored().iter().all(|column| reader.meta.column(column.id).is_some())
        && part.bytes_on_disk >= MIN_PART_BYTES
        && rows.len() * ROWS_PER_CHANGE <= part.live_rows()
        && rows.len() * row_bytes <= WriteSizes::of(write).read_bytes() as u64 / 2
}

/// The part with `rows` masked, and the new part. `None` if it must be written again. `all` have those of its partition.
pub(super) async fn patch(
    write: &Write,
    table: &Table,
    all: &[Part],
    part: &OpenPart,
    rows: &RowSet,
    mutation: &Mutation,
) -> Result<Option<[Arc<PartData>; 2]>> {
    if !pays(write, table, part.reader(), rows) {
        return Ok(None);
    }
    let id = &part.reader().part.name.partition_id;
    let partition = Manifest::listing(all.iter().filter(|other| other.name.partition_id == *id).cloned());
    if partition.parts.size() as u64 >= MAX_PARTS.min(table.schema.settings.parts_to_throw_insert.get() / 2) {
        return Ok(None);
    }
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
    // Among rows with one key, the order decides which `DEDUPLICATE` keeps. The long way reports any error that this meets.
    let is_alone = async {
        let found =
            async { matching(table, &partition, &with_keys_of(&schema.sorting_key, &updated)?).await };
        Ok(found.await.is_ok_and(|found| found.iter().map(|(_, rows)| rows.len()).sum::<u64>() == rows.len()))
    };
    let (mask, added, is_alone) =
        futures::try_join!(Mask::write(write, &reader.part.data, Arc::new(masked)), added, is_alone)?;
    Ok(is_alone.then(|| [reader.part.data.masked(mask), added]))
}
