//! A table's parts at one moment, ready to be scanned.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};

use super::exec::MergeTreeExec;
use super::plan::Scan;
use crate::engine::Snapshot;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::ReadMetrics;
use crate::engine::merge_tree::table::Table;
use crate::error::Result;
use crate::schema::Settings;

#[derive(Debug)]
pub(crate) struct PartsSnapshot {
    pub table: Arc<Table>,
    pub manifest: Arc<Manifest>,
}

#[async_trait]
impl Snapshot for PartsSnapshot {
    async fn scan(
        &self,
        state: &dyn Session,
        columns: &[&str],
        filters: Vec<Expr>,
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let metrics = ExecutionPlanMetricsSet::new();
        let [bytes, requests, cached_blocks, decoded_blocks] =
            ["bytes_read", "requests", "blocks_from_cache", "blocks_decoded"]
                .map(|name| MetricBuilder::new(&metrics).global_counter(name));
        let (counters, settings) =
            (ReadMetrics { bytes, requests, cached_blocks, decoded_blocks }, Settings::of(state.config()));
        let scan = Scan::plan(
            &self.table,
            Arc::clone(&self.manifest),
            columns,
            filters,
            limit,
            &settings,
            &counters,
        )
        .await?;
        Ok(Arc::new(MergeTreeExec::new(scan, state.config().target_partitions(), metrics)))
    }

    fn mark(&self, writer: &str) -> Option<u64> {
        self.manifest.writers.get(writer).copied()
    }
}
