//! Turns a request into nodes of the plan: for FINAL, for projections, and for the table itself.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::union::UnionExec;
use futures::future::BoxFuture;

use super::plan::{MergeTreeExec, PartsSnapshot, Prepared, Scan};
use crate::engine::provider::{Request, Snapshot, Storage, batches};
use crate::error::Result;
use crate::exec::spread;
use crate::schema::Settings;

impl PartsSnapshot {
    async fn plan(&self, state: &dyn Session, mut request: Request<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        request.modifiers.is_final |= self.table.schema.definition.merging.keeps_first();
        let Some(key) = &self.table.unique_key else { return self.plan_rows(state, request).await };
        request.modifiers.is_final = false;
        if request.pending.is_empty() {
            return self.plan_rows(state, request).await;
        }
        let (upserted, pending) = Box::pin(self.with_pending(key, &request.pending)).await?;
        Box::pin(upserted.plan_rows(state, Request { pending: vec![pending], ..request })).await
    }

    async fn plan_rows(&self, state: &dyn Session, request: Request<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let mut prepared = self.prepare(request, &Settings::of(state.config())).await?;
        if prepared.request.modifiers.is_final {
            prepared.settings.check_projection_used(&[])?;
            return self.scan_final(state, prepared).await;
        }
        let mut choice = self.choose(&prepared).await?;
        prepared
            .settings
            .check_indexes_used(&choice.table.indexes.iter().map(String::as_str).collect::<Vec<_>>())?;
        // A bare count reads no granule that a hint could save, and ClickHouse counts them all.
        if !prepared.hints.is_empty()
            && prepared.request.columns.is_empty()
            && prepared.request.filters.is_empty()
        {
            (prepared.hints, prepared.settings) =
                (vec![], Settings { max_rows_to_read: 0, ..prepared.settings.unforced() });
            choice = self.choose(&prepared).await?;
        }
        let Prepared { request, fixed, settings, mut metrics, .. } = prepared;
        if !self.manifest.parts.is_empty() {
            settings.check_projection_used(&choice.projections)?;
        }
        let (rows, mut inputs) = (choice.cost().rows, Vec::<Arc<dyn ExecutionPlan>>::new());
        let own = (choice.sorted.is_none() || !choice.table.parts.is_empty())
            .then_some((&self.table, choice.table));
        for (table, pruned) in choice.sorted.into_iter().chain(own) {
            let mut scan =
                Scan::new(table, Arc::clone(&self.held), pruned, request.clone(), fixed, &settings).await?;
            scan.rows_elsewhere = if request.limit.is_some() { 0 } else { rows - scan.rows };
            let partitions = spread::partitions(scan.rows, state.config());
            inputs.push(Arc::new(MergeTreeExec::new(scan, partitions, std::mem::take(&mut metrics))));
        }
        if !request.pending.is_empty() {
            let (definition, now) = (&self.table.schema.definition, self.table.environment.now());
            inputs.push(batches::scan(
                batches::buffered(request.pending, definition, now),
                definition,
                state,
                request.columns,
                request.filters,
            )?);
        }
        Ok(UnionExec::try_new(inputs)?)
    }
}

impl Snapshot for PartsSnapshot {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(self.plan(state, request))
    }

    fn storage(&self) -> Option<Arc<dyn Storage>> {
        Some(Arc::clone(&self.table) as _)
    }
}
