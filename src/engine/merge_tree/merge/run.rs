//! Runs one merge, in memory that does not grow with its parts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::StreamExt;
use tokio_util::sync::CancellationToken;

use super::Running;
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::engine::merge_tree::part::{Part, PartData, PartWriter, Partition};
use crate::engine::merge_tree::scan::{block_columns, read_merged};
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::write::Write;
use crate::environment::Workers;
use crate::error::{Result, bail, error};

/// A merge that holds its place in the table's registry until it is dropped.
pub(crate) struct Merge {
    table: Arc<Table>,
    running: Arc<Running>,
    claims_first: bool,
}

impl Drop for Merge {
    fn drop(&mut self) {
        self.table.merges.remove(&self.running);
    }
}

impl Merge {
    /// `None` if merges are stopped, or another has one of `sources`. Only a background merge has `stop`.
    pub(super) fn start(
        table: &Arc<Table>,
        sources: &[&Part],
        stop: Option<&CancellationToken>,
    ) -> Option<Self> {
        let running = Arc::new(Running {
            sources: sources.iter().map(|&part| part.clone()).collect(),
            started: table.environment.now(),
            rows_written: AtomicU64::new(0),
            is_background: stop.is_some(),
            cancel: stop.map(CancellationToken::child_token).unwrap_or_default(),
        });
        table.merges.add(&running).then(|| Self { table: Arc::clone(table), running, claims_first: false })
    }

    /// With a lease from the start, no other merge can take its sources.
    pub(super) fn claiming(mut self, claims_first: bool) -> Self {
        self.claims_first = claims_first;
        self
    }

    pub async fn run(self) -> Result<()> {
        let Running { sources, cancel, is_background, .. } = &*self.running;
        let cancelled = || error!(Aborted, "the merge was cancelled");
        let snapshot = self.table.snapshot_within(Duration::ZERO).await?;
        let claimed = snapshot.claimed(None, self.table.environment.now());
        if !sources.iter().all(|part| snapshot.holds(part) && !claimed.contains(&part.name)) {
            bail!(Aborted, "another writer has taken a part of this merge");
        }
        // A background merge leaves cores for queries.
        let write = Write::new(&self.table, sources.clone(), Workers::new(u64::from(*is_background)));
        if self.claims_first {
            write.lease().await?;
        }
        let written = cancel.run_until_cancelled(write.leased(self.write(&write))).await;
        let edit = |result: &Arc<PartData>, _: &Manifest| match cancel.is_cancelled() {
            true => Err(cancelled()),
            false => Ok(Some(vec![Change::Merge {
                sources: self.running.source_names(),
                result: Arc::clone(result),
            }])),
        };
        write.finish(written.unwrap_or_else(|| Err(cancelled())), edit).await?;
        self.table.environment.cache.forget(|object| sources.iter().any(|part| part.data.object == object));
        Ok(())
    }

    async fn write(&self, write: &Write) -> Result<Arc<PartData>> {
        let (schema, sources) = (&self.table.schema, &self.running.sources);
        let total = |size: fn(&PartData) -> u64| sources.iter().map(|part| size(&part.data)).sum::<u64>();
        let (rows, bytes) = (total(|part| part.rows), total(|part| part.uncompressed_bytes));
        let columns = [schema.columns().stored(), block_columns(schema)].concat();
        let mut writer = PartWriter::new(write, &columns, rows, bytes)?;
        let mut merged = read_merged(&self.table, sources, &write.workers).await?;
        while let Some(batch) = merged.next().await.transpose()? {
            writer.write(&batch).await?;
            self.running.rows_written.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
        }
        let partition =
            Partition::spanning(&sources[0].data.partition, sources.iter().map(|part| &part.data.partition))?;
        let result = writer.finish(partition).await?;
        if result.rows != rows {
            bail!(Corrupt, "a merge of {rows} rows gave {}, and was not committed", result.rows);
        }
        Ok(result)
    }
}
