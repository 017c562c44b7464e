//! An insert: rows are gathered into large blocks, and written as parts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::commit::StagedParts;
use super::fold::split_and_sort;
use super::manifest::Manifest;
use super::part::{Part, PartData, Partition};
use super::table::{Placing, Table};
use super::unique::{Entry, winners};
use super::write::{PartWriter, Write, insert_blocks};
use super::{projection, ttl};
use crate::engine::insert::{Insert, Replace, Staged};
use crate::error::{Result, error};
use crate::schema::{Settings, TableSettings};
use crate::tasks::{Workers, spawn};
use crate::types::rows_size;

pub(crate) fn stage(table: &Arc<Table>, mut insert: Insert) -> BoxFuture<'_, Result<StagedParts>> {
    Box::pin(async move {
        let (settings, mark, identity) =
            (insert.settings_in_pool(), insert.mark.clone(), insert.identity.clone());
        let (joined, replaces) = (std::mem::take(&mut insert.joined), insert.replaces.take());
        table.log.check_writable()?;
        if replaces.as_ref().is_some_and(Replace::needs_drain) {
            table.feeders.drain().await?;
        }
        let delay = backpressure(&*table.snapshot_for(None).await?, &table.schema.settings)?;
        if !delay.is_zero() {
            table.merges.wake();
            tokio::time::sleep(delay).await;
        }
        table.log.prepare().await?;
        let write = Arc::new(
            Write::new(table, vec![], Workers::new(settings.max_insert_threads)).synced_if(insert.is_synced),
        );
        // One time for the whole insert, as `now()` has in one query.
        let (batches, rows) = (
            insert.completed(Arc::clone(&table.schema.definition), write.started()),
            Arc::new(AtomicU64::new(0)),
        );
        let (renewed, counted) = (Arc::clone(&write), Arc::clone(&rows));
        let batches = batches.and_then(move |batch| {
            counted.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
            let write = Arc::clone(&renewed);
            async move { write.renew_if_due().await.map(|()| batch) }
        });
        let parts = insert_blocks(batches.boxed(), &settings, &write)
            .map_ok(|(rows, memory)| {
                spawn(write_block(Arc::clone(&write), rows, settings.clone()).inspect(|_| drop(memory)))
            })
            .try_buffered(write.workers.count)
            .try_concat();
        let (parts, failure) =
            write.leased(parts).await.map_or_else(|error| (vec![], Some(error)), |parts| (parts, None));
        let (rows, identity) = (rows.load(Ordering::Relaxed), identity.map(|identity| identity.finish()));
        debug_assert!(
            parts.iter().map(|part| part.rows).sum::<u64>() <= rows,
            "an insert makes no rows of its own"
        );
        let staged = StagedParts { write, parts, rows, mark, identity, joined, replaces };
        match failure {
            Some(error) => {
                staged.discard().await;
                Err(error)
            }
            None => Ok(staged),
        }
    })
}

impl Table {
    /// Of `rows`, which have all the stored columns.
    pub fn partition_ids(&self, rows: &RecordBatch) -> Result<BTreeSet<Arc<str>>> {
        let id = |rows: &RecordBatch| Ok(Partition::of_rows(rows, &self.schema)?.id);
        split_and_sort(rows, &self.schema, None, 0)?.iter().map(id).collect()
    }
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

async fn write_block(
    write: Arc<Write>,
    batches: Vec<RecordBatch>,
    settings: Settings,
) -> Result<Vec<Arc<PartData>>> {
    const PARTS_AT_ONCE: usize = 8;
    let (schema, rule) = (Arc::clone(write.schema()), Arc::clone(&write.table.rule));
    let is_folded = settings.optimize_on_insert && !rule.keeps_all();
    let unique_key = write.table.unique_key.clone();
    let sorted = write.workers.run(move || {
        let mut rows = concat_batches(&schema.plain, &batches)?;
        drop(batches);
        rule.check(&rows)?;
        // Only now can the later row of a key be told from the earlier.
        if let Some(key) = unique_key {
            rows = Entry::rows_of(&rows, winners(key.entries(&rows, 0)?).into_iter())?;
        }
        let described = |rows| Ok((Partition::of_rows(&rows, &schema)?, rows_size(&rows), rows));
        split_and_sort(&rows, &schema, is_folded.then_some(&rule), settings.max_partitions_per_insert_block)?
            .into_iter()
            .map(described)
            .collect::<Result<Vec<_>>>()
    });
    let (write, columns) = (&write, &write.schema().columns().stored());
    let part = |(partition, bytes, rows): (Partition, usize, RecordBatch)| async move {
        let (table, now) = (&write.table, write.table.log.now());
        let destination =
            ttl::destination(&table.schema, &*table.policy()?, |ttl| ttl.measure(&rows, None).ok(), now);
        let placing = Placing { partition_id: &partition.id, bytes: bytes as u64, destination, sources: &[] };
        let write = &write.on(&table.place(placing).await?)?;
        let mut writer = PartWriter::new(write, &write.table, columns, rows.num_rows() as u64, bytes as u64)?;
        writer.write(&rows).await?;
        projection::of_insert(write, writer.finish(partition, is_folded).await?, &rows).await
    };
    stream::iter(sorted.await?).map(part).buffered(PARTS_AT_ONCE).try_collect().await
}
