//! A table's parts at one moment, ready to be scanned.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};
use futures::future::BoxFuture;

use super::exec::MergeTreeExec;
use super::plan::{Pruners, Scan};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::ReadMetrics;
use crate::engine::merge_tree::table::Table;
use crate::engine::{Request, Snapshot};
use crate::error::Result;
use crate::schema::Settings;

#[derive(Debug)]
pub(crate) struct PartsSnapshot {
    pub table: Arc<Table>,
    pub manifest: Arc<Manifest>,
}

impl Snapshot for PartsSnapshot {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let metrics = ExecutionPlanMetricsSet::new();
            let [bytes, requests, cached_blocks, decoded_blocks] =
                ["bytes_read", "requests", "blocks_from_cache", "blocks_decoded"]
                    .map(|name| MetricBuilder::new(&metrics).global_counter(name));
            let (counters, settings) = (
                ReadMetrics { bytes, requests, cached_blocks, decoded_blocks },
                Settings::of(state.config()),
            );
            if request.modifiers.is_final {
                return self.scan_final(state, request, &counters, metrics).await;
            }
            let pruned = Pruners::all(&request.filters)
                .prune(&self.table, &self.manifest, &settings, &counters)
                .await?;
            let scan = Scan::new(&self.table.schema, Arc::clone(&self.manifest), pruned, request, &settings)?;
            Ok(Arc::new(MergeTreeExec::new(scan, state.config().target_partitions(), metrics)))
        })
    }

    fn mark(&self, writer: &str) -> Option<u64> {
        self.manifest.writers.get(writer).copied()
    }
}
