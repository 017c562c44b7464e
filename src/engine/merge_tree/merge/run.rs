//! Runs one merge, in memory that does not grow with its parts.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::registry::{Registered, Work};
use super::{Optimize, Running};
use crate::engine::merge_tree::fold::{Pass, Rule};
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::engine::merge_tree::part::{Part, PartData, PartWriter, Partition};
use crate::engine::merge_tree::projection;
use crate::engine::merge_tree::scan::{block_columns, read_merged};
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::write::Write;
use crate::environment::Workers;
use crate::error::{Result, bail, error};
use crate::storage::ObjectId;

pub(crate) struct Merge {
    table: Arc<Table>,
    running: Registered,
    claims_first: bool,
    rule: Arc<Rule>,
    pass: Pass,
}

impl Merge {
    /// `None` if merges are stopped, or another has one of `sources`. Only a background merge has `stop`.
    pub(super) fn start(
        table: &Arc<Table>,
        sources: &[&Part],
        stop: Option<&CancellationToken>,
    ) -> Option<Self> {
        let running = table.merges.add(
            sources,
            table.environment.now(),
            stop.map_or(Work::Optimize, Work::Background),
        )?;
        Some(Self {
            table: Arc::clone(table),
            running,
            claims_first: false,
            rule: Arc::clone(&table.rule),
            pass: Pass::Merge,
        })
    }

    pub(super) fn asked(self, request: &Optimize) -> Self {
        Self {
            rule: Arc::new(self.rule.deduplicating(request.distinct.clone())),
            pass: if request.cleans_up { Pass::Final } else { Pass::Merge },
            ..self
        }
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
        self.table.check_unchanged(&snapshot)?;
        let claimed = snapshot.claimed(None, self.table.environment.now());
        if !sources.iter().all(|part| snapshot.holds(part) && !claimed.contains(&part.name)) {
            bail!(Aborted, "another writer has taken a part of this merge");
        }
        // A background merge leaves cores for queries.
        let write = Write::new(&self.table, sources.clone(), Workers::new(u64::from(*is_background)));
        if self.claims_first {
            write.lease().await?;
        }
        let written = cancel
            .run_until_cancelled(write.leased(rewrite(
                &write,
                &self.table,
                sources,
                Arc::clone(&self.rule),
                self.pass,
                &self.running.rows_written,
            )))
            .await;
        let edit = |result: &Option<Arc<PartData>>, _: &Manifest| match cancel.is_cancelled() {
            true => Err(cancelled()),
            false => {
                Ok(Some(vec![Change::Merge { sources: self.running.source_names(), result: result.clone() }]))
            }
        };
        write.finish(written.unwrap_or_else(|| Err(cancelled())), edit).await?;
        let gone: HashSet<_> = sources
            .iter()
            .flat_map(|part| part.data.files())
            .filter_map(|file| ObjectId::of_file(&file))
            .chain(sources.iter().map(|part| part.data.object))
            .collect();
        self.table.environment.cache.forget(|object| gone.contains(&object));
        Ok(())
    }
}

/// Writes what `rule` leaves of `sources`, which are parts of `table`. `None` if that is nothing.
pub(crate) async fn rewrite(
    write: &Write,
    table: &Table,
    sources: &[Part],
    rule: Arc<Rule>,
    pass: Pass,
    progress: &AtomicU64,
) -> Result<Option<Arc<PartData>>> {
    let keeps_all = rule.keeps_all();
    let Some(data) = merge_rows(write, table, sources, rule, pass, progress).await? else { return Ok(None) };
    projection::of_merge(write, table, data, sources, keeps_all).await.map(Some)
}

/// As [`rewrite`], without projections.
pub(crate) async fn merge_rows(
    write: &Write,
    table: &Table,
    sources: &[Part],
    rule: Arc<Rule>,
    pass: Pass,
    progress: &AtomicU64,
) -> Result<Option<Arc<PartData>>> {
    let total = |size: fn(&PartData) -> u64| sources.iter().map(|part| size(&part.data)).sum::<u64>();
    let (rows, bytes, keeps_all) =
        (total(PartData::live_rows), total(|part| part.uncompressed_bytes), rule.keeps_all());
    let columns = [table.schema.columns().stored(), block_columns(&table.schema)].concat();
    let (mut merged, mut writer, mut written) = (
        read_merged(table, sources, rule, pass, &write.workers).await?,
        PartWriter::new(write, table, &columns, rows, bytes)?,
        0,
    );
    writer.is_lenient = true;
    while let Some(batch) = merged.next().await? {
        writer.write(&batch).await?;
        written += batch.num_rows() as u64;
        progress.store(written, Ordering::Relaxed);
    }
    if keeps_all && written != rows {
        bail!(Corrupt, "a merge of {rows} rows gave {written}, and was not committed");
    }
    if written == 0 {
        return Ok(None);
    }
    let partition =
        Partition::spanning(&sources[0].data.partition, sources.iter().map(|part| &part.data.partition))?;
    writer.finish(partition, !keeps_all).await.map(Some)
}
