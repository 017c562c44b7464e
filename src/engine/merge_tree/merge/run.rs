//! Runs one merge, in memory that does not grow with its parts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio_util::sync::CancellationToken;

use super::expire::merge_expiring;
use super::request::Optimize;
use crate::engine::merge_tree::fold::{Pass, Rule};
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::engine::merge_tree::part::{Part, PartData};
use crate::engine::merge_tree::table::{Placing, Registered, Running, Table, WorkKind, cancelled};
use crate::engine::merge_tree::write::Write;
use crate::engine::merge_tree::{projection, ttl};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::ObjectId;
use crate::telemetry::Work;

pub(crate) struct Merge {
    table: Arc<Table>,
    running: Registered,
    claims_first: bool,
    is_for_ttl: bool,
    rule: Arc<Rule>,
    pass: Pass,
    memory_limit: Option<usize>,
}

impl Merge {
    /// `None` if merges are stopped, or another has one of `sources`. Only a background merge has `stop`.
    pub(super) fn start(
        table: &Arc<Table>,
        sources: &[&Part],
        stop: Option<&CancellationToken>,
    ) -> Option<Self> {
        debug_assert!(sources.is_sorted(), "the oldest source comes first");
        let running = table.merges.add(sources, table.environment.now(), WorkKind::Merge, stop)?;
        Some(Self {
            table: Arc::clone(table),
            running,
            claims_first: false,
            is_for_ttl: false,
            rule: Arc::clone(&table.rule),
            pass: Pass::Merge,
            memory_limit: None,
        })
    }

    pub(super) fn asked(self, request: &Optimize) -> Self {
        Self {
            rule: Arc::new(self.rule.asked(request.distinct.clone(), request.cleans_up)),
            pass: if request.cleans_up { Pass::Final } else { Pass::Merge },
            ..self
        }
    }

    /// For a statement that has a `memory_limit` of its own.
    pub(super) fn within(self, memory_limit: Option<usize>) -> Self {
        Self { memory_limit, ..self }
    }

    pub(super) fn for_ttl(self) -> Self {
        Self { is_for_ttl: true, ..self }
    }

    /// With a lease from the start, no other merge can take its sources.
    pub(super) fn claiming(mut self, claims_first: bool) -> Self {
        self.claims_first = claims_first;
        self
    }

    /// Fails with `error` unless a damaged source explains it.
    async fn set_aside_broken(&self, error: Error) -> Result<()> {
        let mut outcome = Err(error);
        for part in &self.running.sources {
            if let Some(fault) =
                self.table.fault_in(part).await.filter(|fault| fault.kind() == ErrorKind::Corrupt)
            {
                tracing::error!(table = %self.table.location, %fault, "a damaged part is left out of merges");
                self.table.merges.set_broken(part);
                outcome = Ok(());
            }
        }
        outcome
    }

    pub async fn run(self) -> Result<()> {
        let merge = async { self.merge().await.map(|()| self.running.total_rows()) };
        Work::Merge.observe(&self.table.location, merge).await.map(drop)
    }

    async fn merge(&self) -> Result<()> {
        let (Running { sources, cancel, rows_written, .. }, table) = (&*self.running, &self.table);
        let (write, _snapshot) = self.running.begin(table, self.claims_first).await?;
        let mut write = write.expiring(&table.schema, sources);
        write.workers.memory_limit = self.memory_limit;
        let merge = async {
            if self.is_for_ttl && write.ttl_time.is_none() {
                // It was chosen by this machine's clock alone.
                return table.log.deletion_time().await.and(Err(cancelled()));
            }
            // This needs no room, so that a TTL can free a disk that is full.
            if write
                .ttl_time
                .is_some_and(|now| sources.iter().all(|part| ttl::is_expired(&table.schema, &part.data, now)))
            {
                return Ok(None);
            }
            let destination = ttl::destination(
                &table.schema,
                &*table.policy()?,
                |ttl| ttl::expiry_of(ttl, sources),
                table.log.now(),
            );
            let bytes = sources.iter().map(|part| part.data.total_bytes()).sum();
            let disk = table
                .place(Placing { partition_id: &sources[0].name.partition_id, bytes, destination, sources })
                .await?;
            rewrite(&write.on(&disk)?, table, sources, Arc::clone(&self.rule), self.pass, rows_written).await
        };
        let written = cancel.run_until_cancelled(write.leased(merge)).await;
        let edit = |result: &Option<Arc<PartData>>, _: &Manifest| {
            self.running.check().map(|()| {
                Some(vec![Change::Merge { sources: self.running.source_names(), result: result.clone() }])
            })
        };
        match write.finish(written.unwrap_or_else(|| Err(cancelled())), edit).await {
            Err(error) if error.kind() == ErrorKind::Corrupt && self.running.is_background => {
                return self.set_aside_broken(error).await;
            }
            outcome => outcome?,
        };
        let gone: BTreeSet<_> = sources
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
    let (Some(data), has_expired) = merge_expiring(write, table, sources, rule, pass, progress).await? else {
        return Ok(None);
    };
    projection::of_merge(write, table, data, sources, keeps_all, has_expired).await.map(Some)
}
