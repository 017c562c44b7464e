//! Writes the merged rows of some parts as one part.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::fold::{Pass, Rule};
use super::part::{Part, PartData, Partition, block_columns};
use super::scan::read_merged;
use super::table::Table;
use super::ttl::Sweep;
use super::write::{PartWriter, Write, WriteSizes};
use crate::error::{Result, bail};
use crate::storage::Owner;

/// What `rule` and `sweep` leave of `sources`, without projections. `None` if that is nothing.
pub(crate) async fn merge_rows(
    write: &Write,
    table: &Table,
    sources: &[Part],
    rule: Arc<Rule>,
    pass: Pass,
    sweep: &Sweep,
    progress: &AtomicU64,
) -> Result<Option<Arc<PartData>>> {
    let total = |size: fn(&PartData) -> u64| sources.iter().map(|part| size(&part.data)).sum::<u64>();
    let (rows, bytes, keeps_all) =
        (total(PartData::live_rows), total(|part| part.uncompressed_bytes), rule.keeps_all());
    let needed = WriteSizes::of(write).merge_bytes(rows, bytes, write.workers.count);
    let _memory = table.environment.budget.wait_for(Owner::Merges, needed).await?;
    let mut columns = [table.schema.columns().stored(), block_columns(&table.schema)].concat();
    columns.retain(|column| !sweep.dropped.contains(&column.id));
    let (sweep, mut kept) = (Arc::new(sweep.clone()), 0);
    let (mut merged, mut writer, mut written) = (
        read_merged(table, sources, rule, pass, &write.workers).await?,
        PartWriter::new(write, table, &columns, rows, bytes)?,
        0,
    );
    writer.is_lenient = true;
    writer.inherit_paths(sources).await?;
    while let Some(mut batch) = merged.next().await? {
        written += batch.num_rows() as u64;
        if !sweep.is_empty() {
            let sweep = Arc::clone(&sweep);
            batch = write.workers.run(move || sweep.apply(batch)).await?;
        }
        writer.write(&batch).await?;
        kept += batch.num_rows();
        progress.store(written, Ordering::Relaxed);
    }
    if keeps_all && written != rows {
        bail!(Corrupt, "a merge of {rows} rows gave {written}, and was not committed");
    }
    if kept == 0 {
        return Ok(None);
    }
    let partition =
        Partition::spanning(&sources[0].data.partition, sources.iter().map(|part| &part.data.partition))?;
    writer.finish(partition, !keeps_all).await.map(Some)
}
