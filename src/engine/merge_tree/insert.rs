//! An insert: rows are gathered into large blocks, written as parts, and committed at once.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::manifest::{Change, Manifest};
use super::part::{Part, PartData, PartWriter, Partition};
use super::sort::split_and_sort;
use super::table::Table;
use super::write::Write;
use crate::engine::Insert;
use crate::environment::{Workers, spawn};
use crate::error::{Result, error};
use crate::schema::{Blocks, Settings, TableSettings};
use crate::types::rows_size;

/// Positions within a block are 32 bits.
const MAX_BLOCK_ROWS: usize = 1 << 28;

/// Gives the number of rows that it added.
pub(super) async fn insert(table: &Arc<Table>, insert: Insert) -> Result<u64> {
    let Insert { blocks, settings, mark, .. } = insert;
    let delay = backpressure(&*table.snapshot().await?, &table.schema.settings)?;
    if !delay.is_zero() {
        table.merges.wake();
        tokio::time::sleep(delay).await;
    }
    let write = Arc::new(Write::new(table, vec![], Workers::new(settings.max_insert_threads)));
    let parts = gather(blocks, Arc::clone(&write), settings.clone())
        .map_ok(|rows| spawn(write_block(Arc::clone(&write), rows, settings.max_partitions_per_insert_block)))
        .try_buffered(write.workers.count)
        .try_concat();
    let parts = write.leased(parts).await;
    let rows = parts.iter().flatten().map(|part| part.rows).sum();
    let edit = |parts: &Vec<Arc<PartData>>, state: &Manifest| {
        let is_repeat =
            mark.as_ref().is_some_and(|(writer, sequence)| state.writers.get(writer) >= Some(sequence));
        let mark = mark.clone().map(|(writer, sequence)| Change::Mark { writer, sequence });
        let changes: Vec<_> = parts.iter().cloned().map(Change::Insert).chain(mark).collect();
        Ok((!is_repeat && !changes.is_empty()).then_some(changes))
    };
    if !write.finish(parts, edit).await? {
        return Ok(0);
    }
    table.has_inserted.store(true, Ordering::Relaxed);
    table.merges.wake();
    Ok(rows)
}

/// How long an insert waits for merges to catch up.
fn backpressure(state: &Manifest, settings: &TableSettings) -> Result<Duration> {
    // Parts this large are not a sign that merges have fallen behind.
    const LARGE_PART_BYTES: u64 = 1 << 30;
    let (delay_at, throw_at) = (settings.parts_to_delay_insert, settings.parts_to_throw_insert.get());
    if (state.parts.size() as u64) < throw_at.min(if delay_at == 0 { throw_at } else { delay_at }) {
        return Ok(Duration::ZERO);
    }
    let is_small = |parts: &Vec<&Part>| {
        parts.iter().map(|part| part.data.bytes_on_disk).sum::<u64>() / (parts.len() as u64)
            < LARGE_PART_BYTES
    };
    let parts =
        state.partitions().into_iter().filter(is_small).map(|parts| parts.len() as u64).max().unwrap_or(0);
    if parts >= throw_at {
        let advice = "insert fewer, larger batches, or raise parts_to_throw_insert";
        return Err(error!(Limit, "a partition has {parts} parts, as merges fall behind: {advice}")
            .named("TOO_MANY_PARTS"));
    }
    if delay_at == 0 || parts < delay_at {
        return Ok(Duration::ZERO);
    }
    let share = (parts - delay_at + 1) as f64 / (throw_at - delay_at) as f64;
    Ok(Duration::from_secs(settings.max_delay_to_insert.min(3600)).mul_f64(share))
}

/// Completes each block of `input`, and gathers them until they are large enough to be parts.
fn gather(
    input: Blocks,
    write: Arc<Write>,
    settings: Settings,
) -> impl Stream<Item = Result<Vec<RecordBatch>>> {
    let limits = [settings.min_insert_block_size_rows, settings.min_insert_block_size_bytes];
    stream::try_unfold((input.fuse(), write), move |(mut input, write)| async move {
        let (schema, mut gathered, mut rows, mut bytes) = (write.schema(), vec![], 0, 0);
        while let Some(block) = input.try_next().await? {
            write.renew_if_due().await?;
            // One time for the whole insert, as `now()` has in one query.
            let batch = schema.columns().complete(&block, &schema.plain, write.started())?;
            (rows, bytes) = (rows + batch.num_rows(), bytes + rows_size(&batch));
            gathered.push(batch);
            let is_full =
                [rows, bytes].iter().zip(limits).any(|(size, limit)| limit > 0 && *size as u64 >= limit);
            if rows > 0 && (is_full || limits == [0, 0] || rows >= MAX_BLOCK_ROWS) {
                break;
            }
        }
        Ok((rows > 0).then_some((gathered, (input, write))))
    })
}

async fn write_block(
    write: Arc<Write>,
    batches: Vec<RecordBatch>,
    max_partitions: u64,
) -> Result<Vec<Arc<PartData>>> {
    const PARTS_AT_ONCE: usize = 8;
    let schema = Arc::clone(write.schema());
    let sorted = write.workers.run(move || {
        let rows = concat_batches(&schema.plain, &batches)?;
        drop(batches);
        let described = |rows| Ok((Partition::of_rows(&rows, &schema)?, rows_size(&rows), rows));
        split_and_sort(&rows, &schema, max_partitions)?.into_iter().map(described).collect::<Result<Vec<_>>>()
    });
    let (write, columns) = (&write, &write.schema().columns().stored());
    let part = |(partition, bytes, rows): (Partition, usize, RecordBatch)| async move {
        let mut writer = PartWriter::new(write, columns, rows.num_rows() as u64, bytes as u64)?;
        writer.write(&rows).await?;
        writer.finish(partition).await
    };
    stream::iter(sorted.await?).map(part).buffered(PARTS_AT_ONCE).try_collect().await
}
